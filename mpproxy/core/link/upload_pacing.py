"""Paces an upload to its sender's share before it becomes packets.

The mbox is the TCP sender toward the origin, so it need not find the share by losing packets. The
congestion window stays open, so the upload can use the whole link as soon as an attack pauses.
"""

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.senders.table import Activity, Row

_PIECE_NS = 5 * MS  # One write is this much time at the sender's share.
_LEAST_PIECE_BYTES = 4096
# How much of the token bucket an upload may use. The rest absorbs a sudden fall of the share.
_CREDIT_NS = 100 * MS


def reserve(row: Row, activity: Activity, ready_bytes: int, now_ns: int) -> tuple[int, int]:
    """Reserves the next write. Returns its size, and the nanoseconds to wait first if positive."""
    share = row.share or 1
    count = min(ready_bytes, max(share * _PIECE_NS // SECOND, _LEAST_PIECE_BYTES))
    # `written_until_ns` makes a sender's connections take turns. It counts no headers, so it runs a
    # little fast, and `paid_until_ns`, which the datapath has really charged, sets the pace.
    start_ns = max(activity.written_until_ns, row.paid_until_ns, now_ns)
    activity.written_until_ns = start_ns + count * SECOND // share
    return count, start_ns - _CREDIT_NS - now_ns
