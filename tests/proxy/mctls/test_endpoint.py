"""The victim's end, given frames of our choice: through a real mbox, or as from one."""

import asyncio
import math
import threading
from contextlib import ExitStack

import pytest

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.admission import AdmissionRequest, AdmissionResponse
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.auth.mctls.session import Head, Session
from mpproxy.client.connection import SessionConnection
from mpproxy.client.connector import Connector
from mpproxy.client.trust import Trust
from mpproxy.config.values import parse_authority
from mpproxy.lab.experiments.tampering import first_answer
from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.mctls import MctlsTestbed
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.net.tls import TlsSession
from mpproxy.pki import pinning
from mpproxy.pki.certificates import origin_context
from mpproxy.pki.credential_files import read_secret
from mpproxy.pki.mctls_policy import mbox_identity
from tests.support.mbox import SITE
from tests.support.wire import is_listening, response

UPGRADE = (b"Connection", b"keep-alive, Upgrade"), (b"Upgrade", b"websocket")


@pytest.fixture(scope="module")
def bed(module_origin):
    with ExitStack() as stack:
        bed = MctlsTestbed(stack)
        bed.policy = bed.sign()
        bed.end, bed.end_port = bed.start_end(module_origin.url, limits={"header_size": "8KB"})
        bed.port = free_port()
        tls = {"listen": f"127.0.0.1:{bed.port}"}
        mbox = bed.start_mbox(bed.site_at_mbox(bed.end_port), tls=tls, workers=1)
        yield bed
        assert "Traceback" not in mbox.log + bed.end.log


@pytest.fixture
async def connections():
    yield (connections := ConnectionSet())
    connections.close()
    await asyncio.sleep(0)


@pytest.fixture
async def line(bed, origin, connections):
    connector = Connector(SITE, parse_authority(f"127.0.0.1:{bed.port}"), bed.ca_file, "", str)
    return await connector.dial(connections, 20)


async def dial_as_mbox(bed, port, connections):
    """Plays both the client and an mbox that passes everything on."""
    context = origin_context(bed.ca_file)
    context.set_alpn_protocols([frames.ALPN_HOP])
    pinning.present(context, mbox_identity(read_secret(bed.folder / "mbox.key")))
    _, line = await connections.loop.create_connection(
        lambda: SessionConnection(connections, 20), "127.0.0.1", port
    )
    line.put(b"PROXY TCP4 127.0.0.1 127.0.0.1 1 443\r\n")
    await line.start_tls(context, SITE, math.inf)
    inner = TlsSession(Trust(bed.ca_file).to_victim, SITE)
    line.session = Session(inner, [bed.policy], bed.mbox_key, bytes(16), is_client=True)
    line.host = SITE.encode()
    line.put(Frame(FrameKind.OPEN, frames.pack(bytes(16), line.session.hello())).encode())
    line.take_in(await line.next_frame())
    return line


def send_head(line, *fields, method=b"GET", kind=FrameKind.WHOLE):
    start = [(parts.METHOD, method), (parts.PATH, b"/"), (parts.HOST, line.host)]
    line.put(b"".join(line.session.send_head(Head(kind, [*start, *fields]))))


def send_post(line, *fields, data=b"ab", **ending):
    send_head(line, *fields, method=b"POST", kind=FrameKind.HEAD)
    line.put(line.session.send_body(data, **{"is_last": True} | ending))


async def read(line):
    """Returns a response's status, its Connection field and its body."""
    head, body = await line.next_event(), b""
    is_done = head.kind is FrameKind.WHOLE
    while not is_done:
        piece = await line.next_event()
        body, is_done = body + piece.data, piece.is_last
    line.has_begun = False
    return int(head.get(parts.STATUS)), head.get(b"connection"), body


@pytest.mark.parametrize(
    ("method", "fields", "status"),
    [
        (b"CONNECT", [], 501),
        (b"GET", [(b"Content-Type", b"a"), (b"content-type", b"b")], 400),
        (b"GET", [(b"Cookie", b"a" * 9000)], 431),
        (b"HEAD", [(b"A", b"1")] * 300, 431),
    ],
)
async def test_a_head_that_http_refuses_is_refused_here_too(line, origin, method, fields, status):
    send_head(line, *fields, method=method)
    assert (await read(line))[:2] == (status, b"close")
    assert not origin.seen


async def test_trailers_that_could_pass_for_headers_are_dropped(line, origin):
    trailers = [(b"Sum", b"1"), (b"Cookie", b"a=1"), (b"X_Real_IP", b"1"), (parts.MARK, b"x")]
    send_post(line, trailers=trailers)
    assert await read(line) == (200, b"", b"ok")
    assert (origin.seen[0].body, origin.seen[0].trailers) == (b"ab", b"Sum: 1\r\n")
    send_post(line, trailers=[(b"Sum", b"1" * 20_000)])
    assert (await read(line))[:2] == (400, b"close")


@pytest.mark.parametrize("length", [b"1", b"3"])
async def test_a_body_that_differs_from_its_length_ends_the_session(line, length):
    send_post(line, (b"Content-Length", length))
    with pytest.raises(ContextError, match=r"malformed.*says the site"):
        await read(line)


async def test_an_early_response_arrives_and_closes_the_session(line, origin):
    origin.answer = lambda wire, _: wire.send(response(413, body=b"too much"))
    send_post(line, (b"Content-Length", b"1000000"), data=bytes(100_000), is_last=False)
    assert await read(line) == (413, b"close", b"too much")


async def test_responses_with_no_body_leave_the_session_usable(line, origin):
    for status, origin.answer in (
        (204, b"HTTP/1.1 204 None\r\n\r\n"),
        (304, b"HTTP/1.1 304 Same\r\nContent-Length: 5\r\n\r\n"),
        (200, response()),
    ):
        send_head(line)
        assert await read(line) == (status, b"", b"")
    send_head(line, (b"Connection", b"close"))
    assert await read(line) == (200, b"close", b"")


async def test_an_upgrade_that_would_hide_requests_is_not_passed_on(line, origin):
    send_head(line, UPGRADE[0], (b"Upgrade", b"h2c"))
    assert await read(line) == (200, b"", b"ok")
    assert origin.seen[0]["Upgrade"] is None


def echo_at_the_end(wire, _):
    wire.send(b"HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
    wire.send(wire.file.read())


async def test_after_a_switch_the_client_may_finish_first(line, origin):
    origin.answer = echo_at_the_end
    send_head(line, *UPGRADE)
    assert (await line.next_event()).kind is FrameKind.SWITCH
    line.put(line.session.send_body(b"last words", is_last=True))
    assert (await line.next_event()).data == b"last words"
    assert (await line.next_event()).is_last


async def test_after_a_switch_a_close_with_no_end_frame_is_a_truncation(line, origin):
    origin.answer = echo_at_the_end
    send_head(line, *UPGRADE)
    await line.next_event()
    line.put(line.session.send_body(b"half", is_last=False))
    line.finish()
    with pytest.raises(ContextError, match=r"truncated.*says the site"):
        await line.next_event()


async def test_a_request_before_the_last_response_ends_the_session(bed, origin, connections):
    line = await dial_as_mbox(bed, bed.end_port, connections)
    start = [(parts.METHOD, b"GET"), (parts.PATH, b"/"), (parts.HOST, line.host)]
    heads = [b"".join(line.session.send_head(Head(FrameKind.WHOLE, start))) for _ in range(2)]
    line.put(b"".join(heads))
    with pytest.raises(ContextError, match=r"malformed.*says the site"):
        await read(line)
    assert not origin.seen


@pytest.mark.parametrize("within", ["head", "body"])
async def test_a_close_within_a_request_is_a_truncation(bed, origin, connections, within):
    line = await dial_as_mbox(bed, bed.end_port, connections)
    if within == "head":
        line.put(Frame(FrameKind.PART, b"abc", 3).encode()[:-1])
    else:
        send_post(line, is_last=False)
    line.finish()
    with pytest.raises(ContextError, match=r"truncated.*says the site"):
        await read(line)


async def test_the_mbox_vouches_only_at_the_site_of_the_session(bed, origin, connections):
    line = await dial_as_mbox(bed, bed.end_port, connections)
    line.host = b"other.test"
    send_head(line)
    assert (await read(line))[0] == 421


@pytest.mark.parametrize(
    ("knock", "reason"),
    [
        ({"path": b"/.well-known/mpproxy/health"}, "redirect"),
        ({"credential": b"a"}, "bad_credential"),
    ],
)
def test_a_knock_meets_only_the_gate(bed, knock, reason):
    answer = first_answer(bed.port, AdmissionRequest(SITE.encode(), **knock).encode())
    response = AdmissionResponse.read(answer.payload)
    assert (response.reason, response.body) == (reason, b"")


async def test_a_shutdown_lets_the_request_in_progress_finish(bed, origin, connections):
    """It ends the module's end, so it comes last."""
    end, port = bed.end, bed.end_port
    may_answer = threading.Event()
    origin.answer = lambda wire, _: may_answer.wait(20) and wire.send(response(body=b"late"))
    send_head(line := await dial_as_mbox(bed, port, connections))
    await asyncio.to_thread(wait_until, lambda: origin.seen, "the request")
    end.process.terminate()
    wait_until(lambda: not is_listening(port), "the listener to close")
    may_answer.set()
    assert (await read(line))[::2] == (200, b"late")
    with pytest.raises(ContextError, match="truncated"):
        await line.next_event()
