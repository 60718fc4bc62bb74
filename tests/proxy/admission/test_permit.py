"""How much of a gRPC call is read ahead, once long-lived requests have pinned the origin."""

import math
from unittest.mock import AsyncMock, MagicMock

import pytest

from mpproxy.http.codec import Headers
from mpproxy.http.grpc import GrpcRecord
from mpproxy.http.messages import CHUNKED
from mpproxy.proxy.admission.permit import PolicedPermit


@pytest.mark.parametrize(
    ("has_calls", "open_count", "is_held"), [(True, 3, False), (True, 4, True), (False, 0, True)]
)
async def test_only_a_light_senders_call_goes_on_at_once(has_calls, open_count, is_held):
    queue, downstream, record = MagicMock(), MagicMock(), GrpcRecord(True)
    queue.long_lived.is_capped, queue.long_lived.count.return_value = True, open_count
    downstream.request.length = CHUNKED
    downstream.request.headers = Headers([(b"content-type", b"application/grpc")])
    downstream.channel.loop.time.return_value = 0.0
    downstream.body.gather = gather = AsyncMock()
    record.has_calls = has_calls
    await PolicedPermit(queue, MagicMock(), downstream, MagicMock()).gather(60, record)
    assert (gather.call_args.args[-1] == math.inf) == is_held
