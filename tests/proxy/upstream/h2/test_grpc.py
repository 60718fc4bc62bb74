"""gRPC through the mbox, with grpcio as the client and as the server."""

import asyncio
import queue
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import grpc
import pytest

from mpproxy.admin.conditions.origin_watch import _ask
from mpproxy.config.schema.site import Site
from mpproxy.doctor.sites import check_origins
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.pki.dev_ca import write_certificate
from tests.support.h2_wire import H2Wire, needs_http2
from tests.support.mbox import Mbox

pytestmark = [needs_http2, pytest.mark.network]
HEALTH_CHECK = "/grpc.health.v1.Health/Check"
SERVING, NOT_SERVING = b"\x08\x01", b"\x08\x02"
TIMEOUT_S = 20
ANY_SIZE = [("grpc.max_receive_message_length", -1)]


class Service(grpc.GenericRpcHandler):
    """Has the same methods under every service's name."""

    def __init__(self):
        self.began, self.ended = threading.Event(), threading.Event()
        self.health = SERVING

    def service(self, details):
        return {
            "Echo": grpc.unary_unary_rpc_method_handler(self._echo),
            "Fail": grpc.unary_unary_rpc_method_handler(self._fail),
            "Hang": grpc.unary_unary_rpc_method_handler(self._hang),
            "Check": grpc.unary_unary_rpc_method_handler(lambda *_: self.health),
            "Split": grpc.unary_stream_rpc_method_handler(lambda data, _: iter(data.split())),
            "Watch": grpc.unary_stream_rpc_method_handler(self._watch),
            "Join": grpc.stream_unary_rpc_method_handler(lambda parts, _: b" ".join(parts)),
            "Chat": grpc.stream_stream_rpc_method_handler(lambda parts, _: iter(parts)),
        }.get(details.method.rpartition("/")[2])

    def _echo(self, data, context):
        context.send_initial_metadata([("x-first", "1")])
        context.set_trailing_metadata([m for m in context.invocation_metadata() if "-bin" in m[0]])
        return data

    def _fail(self, _, context):
        context.set_trailing_metadata([("x-why", "none")])
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing: é")

    def _watch(self, data, context):
        context.add_callback((is_over := threading.Event()).set)
        yield data
        is_over.wait(TIMEOUT_S)

    def _hang(self, _, context):
        context.add_callback(self.ended.set)
        self.began.set()
        self.ended.wait(TIMEOUT_S)
        return b""


@pytest.fixture(scope="module")
def service():
    return Service()


@pytest.fixture(scope="module")
def origins(service, tmp_path_factory):
    """The settings for each of one server's listeners."""
    folder = tmp_path_factory.mktemp("grpc")
    ca_file, cert_file, key_file = write_certificate(folder, [SITE])
    keys = grpc.ssl_server_credentials([(key_file.read_bytes(), cert_file.read_bytes())])
    server = grpc.server(ThreadPoolExecutor(32), [service], options=ANY_SIZE)
    server.add_insecure_port(f"unix:{folder}/s")
    origins = {
        "plain": {"origin": f"http://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"},
        "unix": {"origin": f"unix:{folder}/s"},
        "tls": {
            "origin": f"https://127.0.0.1:{server.add_secure_port('127.0.0.1:0', keys)}",
            "origin_tls": {"ca_file": str(ca_file), "name": SITE},
        },
    }
    server.start()
    yield {name: settings | {"origin_protocol": "http2"} for name, settings in origins.items()}
    server.stop(0).wait()


@pytest.fixture(scope="module")
def mbox(origins):
    routes = [{"path": f"/{name}/"} | settings for name, settings in origins.items()]
    routes += [
        {"path": "/hasty/", "timeouts": {"response": "300ms"}},
        {"path": "/brief/", "timeouts": {"stream": "300ms"}},
        {"path": "/http1/", "origin_protocol": "http1"},
        {"path": "/checked/", "health_check": {"path": HEALTH_CHECK, "interval": "100ms"}},
    ]
    routes += [
        {"path": f"/stray-{name}/", "health_check": {"failures": 1}} | settings
        for name, settings in origins.items()
    ]
    site = origins["plain"] | {"redirect": {"when": "auto"}, "routes": routes}
    limits = {"body_timeout": "1s", "streams_per_sender": 12}
    with Mbox(None, site, https=True, limits=limits) as mbox:
        yield mbox


def connect(mbox, *, tls=False):
    options = [("grpc.default_authority", SITE), ("grpc.enable_http_proxy", 0), *ANY_SIZE]
    if not tls:
        return grpc.insecure_channel(f"127.0.0.1:{mbox.port}", options)
    trusted = grpc.ssl_channel_credentials(mbox.ca_file.read_bytes())
    return grpc.secure_channel(f"127.0.0.1:{mbox.tls_port}", trusted, options)


@pytest.fixture
def channel(mbox):
    with connect(mbox) as channel:
        yield channel


class Chat(ExitStack):
    def __init__(self, channel, service="plain"):
        super().__init__()
        self._outgoing = queue.Queue()
        method = channel.stream_stream(f"/{service}/Chat")
        self.call = method(iter(self._outgoing.get, None), TIMEOUT_S)
        self.callback(self._outgoing.put, None)

    def say(self, data):
        self._outgoing.put(data)
        return next(self.call)


def failure_of(call, *arguments):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments)
    return caught.value


@pytest.mark.parametrize("way", ["plain", "unix", "tls"])
def test_every_kind_of_call(mbox, way):
    with connect(mbox, tls=way == "tls") as channel:
        echo = channel.unary_unary(f"/{way}/Echo")
        data, call = echo.with_call(b"hi", TIMEOUT_S, [("x-bin", b"\0\xff")])
        assert (data, call.trailing_metadata()) == (b"hi", (("x-bin", b"\0\xff"),))
        assert ("x-first", "1") in call.initial_metadata()
        assert echo(large := bytes(range(256)) * 20_000, TIMEOUT_S) == large
        assert list(channel.unary_stream(f"/{way}/Split")(b"a b", TIMEOUT_S)) == [b"a", b"b"]
        assert channel.stream_unary(f"/{way}/Join")(iter([b"a", b"b"]), TIMEOUT_S) == b"a b"
        with Chat(channel, way) as chat:
            assert [chat.say(word) for word in (b"a", b"", large)] == [b"a", b"", large]
        assert chat.call.code() == grpc.StatusCode.OK


def test_an_error_keeps_its_status_and_its_metadata(channel):
    error = failure_of(channel.unary_unary("/plain/Fail"), b"", TIMEOUT_S)
    assert (error.code(), error.details()) == (grpc.StatusCode.NOT_FOUND, "no such thing: é")
    assert error.trailing_metadata() == (("x-why", "none"),)


def test_a_response_of_only_trailers_stays_one_head(mbox):
    with H2Wire(mbox) as wire:
        fields = [("content-type", "application/grpc"), ("te", "trailers")]
        wire.upload(stream := wire.open("/plain/None", "POST", fields, ends=False), bytes(5))
        wire.until(lambda: wire.answers[stream].heads)
    answer = wire.answers[stream]
    assert (answer.has_ended, answer.heads[0]["grpc-status"]) == (True, "12")
    assert "content-length" not in answer.heads[0]


def test_one_clients_bad_metadata_fails_no_other_call(mbox, channel):
    fields = ["Content-Type: application/grpc", "TE: trailers", "grpc-timeout: x"]
    answer = mbox.ask(SITE, "/unix/Echo", "POST", fields, body=bytes(5))
    assert answer.all("grpc-status") == ["13"]
    assert channel.unary_unary("/unix/Echo")(b"hi", TIMEOUT_S) == b"hi"


def test_a_cancel_and_a_deadline_reach_the_server(channel, service):
    hang = channel.unary_unary("/plain/Hang")
    call = hang.future(b"")
    assert service.began.wait(TIMEOUT_S)
    call.cancel()
    assert service.ended.wait(5)  # Any other request would be waited for, for 10 s.
    service.ended.clear()
    assert failure_of(hang, b"", 0.2).code() == grpc.StatusCode.DEADLINE_EXCEEDED


def test_calls_are_limited_as_event_streams_are(mbox, channel):
    """Uploads past a sender's fourth would not be relayed until 64 KB had come."""
    with ExitStack() as stack:
        for _ in range(12):
            assert stack.enter_context(Chat(channel)).say(b"hi") == b"hi"
        error = failure_of(stack.enter_context(Chat(channel)).say, b"hi")
        assert error.code() == grpc.StatusCode.UNAVAILABLE
        error = failure_of(list, channel.unary_stream("/plain/Watch")(b"hi", TIMEOUT_S))
        assert error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        assert channel.unary_unary("/plain/Echo")(b"hi", TIMEOUT_S) == b"hi"


def test_only_the_stream_timeout_ends_a_quiet_call(channel):
    def slowly():
        yield b"a"
        time.sleep(1.5)
        yield b"b"

    with Chat(channel, "hasty") as chat, Chat(channel, "brief") as brief:
        assert chat.say(b"a") == brief.say(b"a") == b"a"
        unanswered = channel.stream_unary("/brief/Join").future(slowly(), TIMEOUT_S)
        assert channel.stream_unary("/hasty/Join")(slowly(), TIMEOUT_S) == b"a b"
        assert chat.say(b"b") == b"b"
        assert brief.call.code() == grpc.StatusCode.INTERNAL
        assert unanswered.code() == grpc.StatusCode.UNAVAILABLE


def test_the_log_names_the_setting_that_grpc_needs(mbox, channel):
    error = failure_of(channel.unary_unary("/http1/Echo"), b"", TIMEOUT_S)
    assert error.code() == grpc.StatusCode.UNAVAILABLE
    wait_until(lambda: "gRPC needs origin_protocol: http2" in mbox.server.log, "the cause")


@pytest.mark.parametrize("way", ["plain", "tls"])
def test_stray_requests_are_not_the_servers_failures(mbox, way):
    path = f"/stray-{way}/"
    assert mbox.ask(SITE, path).status == mbox.ask(SITE, path, "POST", body=b"hi").status == 415
    for fields in (["Connection: upgrade", "Upgrade: websocket"], ["Authorization: NTLM abc"]):
        assert mbox.ask(SITE, path, fields=fields).status == 501
    assert not mbox.events("an origin is down")


def test_grpcs_own_health_check(mbox, service):
    assert not mbox.events("an origin is down")
    service.health = NOT_SERVING
    wait_until(lambda: mbox.events("an origin is down"), "the failure")
    service.health = SERVING
    wait_until(lambda: mbox.events("an origin is up again"), "the recovery")


@pytest.mark.parametrize("way", ["plain", "unix", "tls"])
def test_probes_find_the_server_well(origins, way, tmp_path):
    site = Site.model_validate({"host": SITE} | origins[way], context={"folder": tmp_path})
    assert asyncio.run(_ask(SimpleNamespace(origin=site.origin[0], host=SITE, destination=site)))
    assert [finding.result for finding in check_origins(site)] == ["ok"]


def test_a_call_outlasts_a_reload_and_the_start_of_a_shutdown(mbox, channel):
    """It ends the module's mbox, so it comes last."""
    with Chat(channel) as chat:
        assert chat.say(b"a") == b"a"
        assert '"reloaded"' in mbox.reload()
        assert chat.say(b"b") == channel.unary_unary("/plain/Echo")(b"b", TIMEOUT_S)
        with H2Wire(mbox) as wire:
            wire.sync()
            mbox.process.send_signal(signal.SIGTERM)
            wire.until(lambda: wire.goaways)
        assert chat.say(b"c") == b"c"
    assert chat.call.code() == grpc.StatusCode.OK
    assert mbox.process.wait(TIMEOUT_S) == 0
