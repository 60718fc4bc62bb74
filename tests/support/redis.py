"""Debian's redis-server, with a password, and perhaps TLS."""

import shutil
from contextlib import ExitStack

from mpproxy.lab.testbed.loopback import Server, free_port
from mpproxy.lab.testbed.namespaces import Place
from mpproxy.pki.dev_ca import write_certificate
from tests.support.skips import skip_unless_root

PASSWORD = "a p@ssword"


class Redis(ExitStack):
    def __init__(self, folder, *, tls=False, options=()):
        """It also makes `fleet.key`, a secret for the mboxes to share. `options` come last."""
        super().__init__()
        if not shutil.which("redis-server"):
            skip_unless_root("redis-server is not on PATH")
        self._folder, self.port = folder, free_port()
        (folder / "fleet.key").write_text("cd" * 32)
        self._options = ["--port", str(self.port)]
        self.settings = {"redis": f"redis{'s' * tls}://:a%20p%40ssword@127.0.0.1:{self.port}"}
        if tls:
            ca_file, cert_file, key_file = map(str, write_certificate(folder, ["127.0.0.1"]))
            self._options = [
                "--port",
                "0",
                "--tls-port",
                str(self.port),
                "--tls-auth-clients",
                "no",
            ]
            self._options += "--tls-cert-file", cert_file, "--tls-key-file", key_file
            self.settings["ca_file"] = ca_file
        self._options += map(str, options)
        self.start()

    def start(self):
        command = "redis-server", "--bind", "127.0.0.1", "--save", "", "--requirepass", PASSWORD
        log = self._folder / "redis.log"
        self.process = Server(
            Place(self), log, self.port, *command, *self._options, "--logfile", str(log)
        ).process
