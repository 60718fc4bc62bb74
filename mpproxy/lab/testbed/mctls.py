"""Multi-context TLS on loopback: the victim's end, an mbox without the site's key, a client."""

import time
from contextlib import ExitStack
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.parts import Context, Contexts
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.loopback import LOOPBACK, Loopback, Server, free_port
from mpproxy.lab.testbed.namespaces import MODULE
from mpproxy.pki.credential_files import read_secret
from mpproxy.pki.dev_ca import write_certificate
from mpproxy.pki.mctls_policy import mbox_identity
from mpproxy.runtime.starter import new_key
from mpproxy.system.atomic_write import create, replace

USUAL = {
    parts.HOST: Context.READ,
    parts.PSEUDONYM: Context.READ,
    parts.FORWARDED_FOR: Context.WRITE,
}


class MctlsTestbed(Loopback):
    def __init__(self, stack: ExitStack) -> None:
        super().__init__(stack)
        self.ca_file, self.cert_file, self.key_file = write_certificate(self.folder, [SITE])
        self.mbox_key = mbox_identity(read_secret(self.folder / "mbox.key")).public
        self.policy_file = self.folder / "policy.json"
        create(self.folder / "end.key", new_key(), 0o600)

    def sign(
        self,
        request: Contexts = USUAL,
        response: Contexts | None = None,
        *,
        name: str = "policy.json",
        lifetime_s: int = 30 * 86400,
        mbox_key: bytes | None = None,
    ) -> ContextPolicy:
        expiry_s = int(time.time()) + lifetime_s
        keys = (mbox_key or self.mbox_key,)
        policy = ContextPolicy(SITE, expiry_s, keys, request, response or {}).signed(
            load_pem_private_key(self.key_file.read_bytes(), None),
            x509.load_pem_x509_certificates(self.cert_file.read_bytes()),
        )
        replace(self.folder / name, policy.encode(), 0o644)
        return policy

    def start_end(
        self, origin: str, policy: str = "policy.json", **settings: Any
    ) -> tuple[Server, int]:
        """Starts the victim's end. Returns the server and its HTTPS port."""
        files = {"cert_file": str(self.cert_file), "key_file": str(self.key_file)}
        tls = {"listen": f"{LOOPBACK}:{(port := free_port())}", "certificates": [files]}
        site = {"origin": origin, "contexts": {"policy_files": policy}}
        usual: dict[str, Any] = {
            "secret_file": "end.key",
            "proxy_protocol": LOOPBACK,
            "tls": tls,
            "workers": 1,
        }
        return self.start_mbox(site, **usual | settings), port

    def site_at_mbox(self, end_port: int, **contexts: Any) -> dict[str, Any]:
        return {
            "host": SITE,
            "origin_tls": {"ca_file": str(self.ca_file)},
            "contexts": {"policy_files": "policy.json", "victim": f"{LOOPBACK}:{end_port}"}
            | contexts,
        }

    def start_client(self, mbox_port: int, *options: str) -> Server:
        port = free_port()
        command = *MODULE, "mpproxy", "client", "--site", SITE, "--listen", f"{LOOPBACK}:{port}"
        where = "--connect-to", f"{LOOPBACK}:{mbox_port}", "--ca-file", str(self.ca_file)
        log = self.folder / f"client.{port}.log"
        return Server(self.place, log, port, *command, *where, *options)
