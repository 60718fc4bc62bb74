import os
import socket
import ssl
import subprocess
import threading

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect
from websockets.sync.server import serve

from tests.support.mbox import SITE, Mbox
from tests.support.wire import response


def run(*command, **options):
    env = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"} | options.pop("env", {})
    done = subprocess.run(
        list(map(str, command)), capture_output=True, timeout=60, env=env, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("carrier", ["host", "cookie"])
def test_curl_uploads(origin, carrier):
    body = os.urandom(3 << 20)
    with Mbox(origin, {"redirect": {"carrier": carrier}}) as mbox:
        curl = "curl", "-sSL", "--cookie", "", "--connect-to", f"::127.0.0.1:{mbox.port}"
        assert run(*curl, "--data-binary", "@-", f"http://{SITE}/a?b", input=body) == b"ok"
    assert [(seen.target, seen.body == body) for seen in origin.seen] == [("/a?b", True)]


@pytest.mark.parametrize("redirect", [{}, {"exempt": {"path": "/repo.git/"}}], ids=str)
def test_git_pushes_and_clones(origin, tmp_path, redirect):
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
    git = "git", "-c", "user.name=test", "-c", "user.email=test@victim.test"
    run(*git, "init", "--bare", "-b", "main", tmp_path / "repo.git")
    # curl, which git uses, takes every name under localhost for loopback.
    with Mbox(origin, {"host": "git.localhost", "redirect": redirect}) as mbox:
        url = f"http://git.localhost:{mbox.port}/repo.git"
        run(*git, "clone", url, work := tmp_path / "work")
        (work / "large").write_bytes(content := os.urandom(3 << 20))
        run(*git, "add", ".", cwd=work)
        run(*git, "commit", "-m", "Add a large file", cwd=work)
        run(*git, "push", "origin", "HEAD:main", cwd=work)
        run(*git, "clone", url, tmp_path / "again")
    assert (tmp_path / "again/large").read_bytes() == content


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.network
def test_a_websocket_carries_large_messages_subprotocols_and_close_codes(secure):
    def echo_once(websocket):
        websocket.send(websocket.recv())
        websocket.close(4321, "own reason")

    message = os.urandom(5 << 20)
    with serve(echo_once, "127.0.0.1", 0, subprotocols=["b"], max_size=None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with Mbox(f"http://127.0.0.1:{server.socket.getsockname()[1]}", https=True) as mbox:
            options = {"ssl": ssl.create_default_context(cafile=mbox.ca_file)} if secure else {}
            sock = socket.create_connection(("127.0.0.1", mbox.tls_port if secure else mbox.port))
            url = f"{'wss' if secure else 'ws'}://{SITE}/chat"
            with connect(
                url, sock=sock, subprotocols=["a", "b"], max_size=None, **options
            ) as client:
                client.send(message)
                assert (client.subprotocol, client.recv(20) == message) == ("b", True)
                with pytest.raises(ConnectionClosed, match=r"4321 .* own reason"):
                    client.recv(20)
