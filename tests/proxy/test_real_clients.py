import os
import re
import socket
import ssl
import subprocess
import threading

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect
from websockets.sync.server import serve

from tests.support.h2_wire import needs_http2
from tests.support.mbox import SITE, Mbox
from tests.support.wire import response

HOSTS = {"host": SITE, "cookie": f"cookie.{SITE}"}
WAYS = [("http", "1.1"), ("https", "1.1"), pytest.param("https", "2", marks=needs_http2)]


def echo_once(websocket):
    websocket.send(websocket.recv())
    websocket.close(4321, "own reason")


@pytest.fixture(scope="module")
def module_mbox(module_origin):
    with serve(echo_once, "127.0.0.1", 0, subprotocols=["b"], max_size=None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        chat = {"path": "/chat", "origin": f"http://127.0.0.1:{server.socket.getsockname()[1]}"}
        sites = [
            {"host": host, "origin": module_origin.url, "routes": [chat]}
            | {"redirect": {"carrier": carrier, "exempt": {"path": "/exempt.git/"}}}
            for carrier, host in HOSTS.items()
        ]
        with Mbox(module_origin, https=True, sites=sites) as mbox:
            yield mbox


def port_for(mbox, scheme):
    return mbox.tls_port if scheme == "https" else mbox.port


def run(*command, **options):
    env = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"} | options.pop("env", {})
    done = subprocess.run(
        list(map(str, command)), capture_output=True, timeout=60, env=env, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("carrier", ["host", "cookie"])
@pytest.mark.parametrize(("scheme", "version"), WAYS)
def test_curl_uploads(module_mbox, origin, carrier, scheme, version):
    body, port = os.urandom(3 << 20), port_for(module_mbox, scheme)
    curl = "curl", "-sSL", "--cookie", "", "--connect-to", f"::127.0.0.1:{port}"
    curl += f"--http{version}", "--cacert", module_mbox.ca_file, "--write-out", " %{http_version}"
    curl += "--expect100-timeout", "0.1"  # This origin never says 100 Continue.
    output = run(*curl, "--data-binary", "@-", f"{scheme}://{HOSTS[carrier]}/a?b", input=body)
    assert output.decode() == f"ok {version}"
    assert [(seen.target, seen.body == body) for seen in origin.seen] == [("/a?b", True)]


@pytest.mark.parametrize("repository", ["repo.git", "exempt.git"])
@pytest.mark.parametrize(("scheme", "version"), [WAYS[0], WAYS[-1]])
def test_git_pushes_and_clones(module_mbox, origin, tmp_path, repository, scheme, version):
    def backend(wire, seen):
        path, _, query = seen.target.partition("?")
        env = {
            "GIT_PROJECT_ROOT": str(tmp_path),
            "GIT_HTTP_EXPORT_ALL": "1",
            "REMOTE_USER": "visitor",
            "REQUEST_METHOD": seen.line.split()[0].decode(),
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "CONTENT_TYPE": seen["Content-Type"] or "",
        }
        output = run("git", "http-backend", input=wire.body(seen).body, env=env)
        head, _, body = output.partition(b"\r\n\r\n")
        return wire.send(response(200, head.decode().split("\r\n"), body))

    origin.answer = backend
    port, trace = port_for(module_mbox, scheme), tmp_path / "trace"
    url = f"{scheme}://{SITE}:{port}/{repository}"

    def git(*arguments, **options):
        settings = "user.name=test", "user.email=test@victim.test", "core.compression=0"
        settings += (
            f"http.sslCAInfo={module_mbox.ca_file}",
            f"http.curloptResolve=*:{port}:127.0.0.1",
        )
        env = {"GIT_TRACE_CURL": str(trace), "GIT_TRACE_CURL_NO_DATA": "1"}
        run(
            "git",
            *(word for each in settings for word in ("-c", each)),
            *arguments,
            env=env,
            **options,
        )

    git("init", "--bare", "-b", "main", tmp_path / repository)
    git("clone", url, work := tmp_path / "work")
    (work / "large").write_bytes(content := os.urandom(3 << 20))
    git("add", ".", cwd=work)
    git("commit", "-m", "Add a large file", cwd=work)
    git("push", "origin", "HEAD:main", cwd=work)
    git("clone", url, tmp_path / "again")
    assert set(re.findall(r"Recv header: HTTP/(\S+)", trace.read_text())) == {version}
    assert (tmp_path / "again/large").read_bytes() == content


@pytest.mark.parametrize("secure", [False, True])
def test_a_websocket_carries_large_messages_subprotocols_and_close_codes(module_mbox, secure):
    message = os.urandom(5 << 20)
    options = {"ssl": ssl.create_default_context(cafile=module_mbox.ca_file)} if secure else {}
    sock = socket.create_connection(
        ("127.0.0.1", port_for(module_mbox, "https" if secure else "http"))
    )
    url = f"{'wss' if secure else 'ws'}://{SITE}/chat"
    with connect(url, sock=sock, subprotocols=["a", "b"], max_size=None, **options) as client:
        client.send(message)
        assert (client.subprotocol, client.recv(20) == message) == ("b", True)
        with pytest.raises(ConnectionClosed, match=r"4321 .* own reason"):
            client.recv(20)
