"""Starts the applications' servers, from what `make test-apps` has put in the virtualenv."""

import importlib.util
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from mpproxy.lab.testbed.loopback import Loopback
from mpproxy.lab.testbed.namespaces import BackgroundProcess, wait_until
from tests.support.skips import skip_unless_root

_NGINX = """\
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    include {mime_types};
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    {server}
}}
"""


def unpacked(pattern):
    """A file from Debian's packages."""
    if not (found := sorted(Path(sys.prefix, "applications").glob(pattern))):
        skip_unless_root(f"{pattern} has not been unpacked; `make test-apps` does that")
    return found[0]


def require_modules(*names):
    for name in names:
        if not importlib.util.find_spec(name):
            skip_unless_root(f"{name} is not installed; `make test-apps` does that")


class Servers(ExitStack):
    """Servers that share a temporary folder, and end together."""

    def __init__(self):
        super().__init__()
        bed = Loopback(self)
        self.folder, self._place = bed.folder, bed.place

    def run(self, *command):
        return self._place.run(*map(str, command))

    def start(self, name, address, *command, **options):
        """Returns once the server listens at `address`, which is a port or a socket's path."""
        log, command = self.folder / f"{name}.log", map(str, command)
        server = BackgroundProcess(self._place, log, *command, **options)
        self.callback(_stop, server.process)
        wait_until(lambda: server.check() or _is_listening(address), f"{name} to listen", 60)
        return server

    def start_nginx(self, address, server):
        (self.folder / "fastcgi_params").symlink_to(unpacked("etc/nginx/fastcgi_params"))
        file = self.folder / "nginx.conf"
        file.write_text(_NGINX.format(mime_types=unpacked("etc/nginx/mime.types"), server=server))
        options = "-e", "stderr", "-p", self.folder, "-c", file
        return self.start("nginx", address, unpacked("usr/sbin/nginx"), *options)


def _stop(process):
    """Each server leads a process group, and its workers would outlive it."""
    with suppress(ProcessLookupError, subprocess.TimeoutExpired):
        os.killpg(process.pid, signal.SIGTERM)
        process.wait(20)


def _is_listening(address):
    is_port = isinstance(address, int)
    with socket.socket(socket.AF_INET if is_port else socket.AF_UNIX) as sock:
        return sock.connect_ex(("127.0.0.1", address) if is_port else str(address)) == 0
