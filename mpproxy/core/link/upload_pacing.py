"""Holds an upload to its sender's share before it becomes packets.

The mbox is the TCP sender toward the origin, so it need not find the share by losing packets. The
congestion window stays open, and can take the whole link again the moment an attack pauses.
"""

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.senders.table import Activity, Row

_PIECE_NS = 5 * MS
_LEAST_PIECE_BYTES = 4096
_CREDIT_NS = 100 * MS  # Of the bucket. The rest absorbs a sudden fall of the share.


def reserve(row: Row, activity: Activity, ready_bytes: int, now_ns: int) -> tuple[int, int]:
    """How many bytes to write next, and how long to wait first."""
    share = row.share or 1
    count = min(ready_bytes, max(share * _PIECE_NS // SECOND, _LEAST_PIECE_BYTES))
    # `written_until_ns` makes a sender's connections take turns. It counts no headers, so it runs
    # a little fast, and what the packet step has really charged sets the pace.
    start_ns = max(activity.written_until_ns, row.paid_until_ns, now_ns)
    activity.written_until_ns = start_ns + count * SECOND // share
    return count, start_ns - _CREDIT_NS - now_ns
