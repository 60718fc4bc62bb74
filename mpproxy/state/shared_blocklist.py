"""Carries the blocks from the API and the fleet to the processes that enforce them."""

from mpproxy.core.base.memory import Memory, Process
from mpproxy.core.senders.blocklist import Blocklist, PlainBlocklist
from mpproxy.state.shared_value import MB, SharedValue, json_codec


def shared_blocklist(memory: Memory) -> SharedValue[Blocklist]:
    """Allocates the shared value in which the admin process publishes the blocklist."""
    codec = json_codec(PlainBlocklist, Blocklist.to_plain, Blocklist.from_plain)
    return SharedValue(memory, "blocklist", Process.ADMIN, codec, Blocklist(), 64 * MB)
