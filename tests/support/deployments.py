"""Several real mboxes, or an mbox and an AS's proxy, on loopback."""

import json
import shutil
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from mpproxy.auth.peer_keys import Identity
from mpproxy.config.schema.registration import Registration
from mpproxy.lab.testbed.loopback import Loopback, free_port
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.lab.testbed.network import launch
from mpproxy.peers.registration_upload import RegistrationUpload
from mpproxy.pki import rpki_authority
from mpproxy.pki.dev_ca import write_certificate
from mpproxy.pki.rpki_authority import from_now
from tests.support.files import certificate_settings
from tests.support.mbox import HOME, SITE, Mbox, log_lines
from tests.support.rpki import days, held
from tests.support.visitor import Visitor

OTHER_SITE = "other.test"
REGISTER = "/.well-known/mpproxy/registration"


class Address:
    """A name with a port for each scheme, and one for peers."""

    def __init__(self, name):
        self.name = name
        self.ports = {"http": free_port(), "https": free_port(), "peers": free_port()}
        self.peers = f"127.0.0.1:{self.ports['peers']}"
        self.urls = [f"{scheme}://{name}:{self.ports[scheme]}" for scheme in ("http", "https")]

    def listeners(self, certificate):
        tls = {"listen": f"127.0.0.1:{self.ports['https']}", "certificates": [certificate]}
        return {"listen": [f"127.0.0.1:{self.ports['http']}"], "tls": tls}


class Deployment(ExitStack):
    def __init__(self, origin, site):
        super().__init__()
        self._bed = Loopback(self)
        self.folder, self.mboxes, self.addresses = self._bed.folder, {}, {}
        self.ca_file, cert, key = write_certificate(self.folder, [SITE, OTHER_SITE, "as.test"])
        self._certificate = certificate_settings(cert, key)
        self._origin = getattr(origin, "url", origin)
        self._sites = [{"host": h, "origin": self._origin} | site for h in (SITE, OTHER_SITE)]

    def url(self, mbox="a", scheme="http", site=SITE, path="/page?x=1"):
        return f"{scheme}://{site}:{self.addresses[mbox].ports[scheme]}{path}"

    def visitor(self, source=HOME):
        return Visitor(source, self.ca_file)

    def _start(self, name, **settings):
        usual = {"secret_file": str(self.folder / "mbox.key"), "sites": self._sites}
        usual |= self.addresses[name].listeners(self._certificate)
        self.mboxes[name] = self.enter_context(Mbox(self._origin, **usual | settings))
        return self.mboxes[name]


class Multipath(Deployment):
    def __init__(self, origin, site=None, names="abc", paths=None, at_a=None):
        super().__init__(origin, site or {})
        self._own = {"a": at_a or {}}
        self.addresses = {name: Address(f"{name}.{SITE}") for name in names}
        self._members = {n: {"url": a.urls, "health": a.peers} for n, a in self.addresses.items()}
        for name, content in (paths or {}).items():
            (self.folder / f"{name}.paths").write_bytes(content)
            self._members[name]["paths_file"] = str(self.folder / f"{name}.paths")

    def __enter__(self):
        with ExitStack() as stack:
            stack.push(self)
            for name in self.addresses:
                self.start(name)
            for name in self.addresses:
                self.wait_until_down(name, "")
            stack.pop_all()
        return self

    def start(self, name, **settings):
        own = {"name": name, "listen": self.addresses[name].peers, "mboxes": self._members}
        return self._start(name, multipath=own, **self._own.get(name, {}) | settings)

    def wait_until_down(self, watcher, names):
        """Waits until the watcher has missed these mboxes, and has heard from all the others."""

        def is_down():
            return {
                line["mbox"]: line["event"] == "an mbox is down"
                for line in log_lines(self.mboxes[watcher].server)
                if line["event"].startswith("an mbox is ")
            }

        wanted = {name: name in names for name in self.addresses if name != watcher}
        wait_until(lambda: is_down() == wanted, f"{watcher} to miss {names!r}")

    def attesters(self, visitor):
        """The mboxes that it was sent to."""
        return "".join(url.split("//")[1][0] for url in visitor.urls if "/share?" in url)


class SourceAs(Deployment):
    """AS64500 has 127.0.0.0/16. Nothing is running until a test starts it."""

    def __init__(self, origin, site=None):
        super().__init__(origin, site or {})
        self.addresses = {"a": Address(f"a.{SITE}")}
        self.identity = Identity(self._secret("deployment"))
        self.rpki = self.folder / "rpki"
        shutil.copytree(_development_rpki().name, self.rpki)

    @property
    def mbox(self):
        return self.mboxes["a"]

    def start_mbox(self, others=None, **settings):
        trust = {"tals": str(self.rpki / "development.tal"), "cache": str(self.rpki / "cache")}
        own = {"key_file": str(self.folder / "deployment.key"), "folder": str(self.folder / "kept")}
        return self._start("a", source_as=own | trust | settings, **others or {})

    def start_proxy(self, name="p", **settings):
        address = self._address(name)
        self._secret(name)
        usual = address.listeners(self._certificate) | {
            "key_file": f"{name}.key",
            "asn": 64500,
            "prefixes": "127.0.0.0/24",
            "url": address.urls,
            "control": {"listen": address.peers, "address": address.peers},
            "deployments": [{"key": self.identity.public.hex(), "sites": SITE}],
        }
        proxy = launch(self._bed.place, "as-proxy", self.folder / f"{name}.yaml", usual | settings)
        self.callback(lambda: _check_for_bugs(proxy))
        return proxy.wait_for("as-proxy ready")

    def registration(self, name="p", **changes):
        address, (first, last) = self._address(name), days(-1, 1)
        usual = {
            "type": "mpproxy source-AS registration",
            "version": 1,
            "deployment": self.identity.public.hex(),
            "asn": 64500,
            "prefixes": ["127.0.0.0/24"],
            "url": address.urls,
            "control": address.peers,
            "key": Identity(self._secret(name)).public.hex(),
            "serial": 1,
            "not_before": first,
            "not_after": last,
        }
        return json.dumps(usual | changes, default=str).encode()

    def sign(self, file, resources=None):
        ca, _ = rpki_authority.open_authority(self.rpki / "ca.cer", self.rpki / "ca.key")
        resources = held(resources) if resources else Registration.parse(file).resources
        return ca.sign({"registration.json": file}, resources, from_now(timedelta(1)))

    def upload(self, name="p", **changes):
        return RegistrationUpload.of(file := self.registration(name, **changes), [self.sign(file)])

    def submit(self, upload, source="127.9.0.1", **changes):
        """`accepted`, or the check that failed."""
        body = upload if isinstance(upload, bytes) else replace(upload, **changes).encode()
        answer = self.mbox.ask("anything", REGISTER, "POST", body=body, source=source)
        assert (answer.status == 200) == json.loads(answer.body)["accepted"]
        return json.loads(answer.body).get("check", "accepted")

    def wait_for(self, outcome, source=HOME):
        """Until a new visitor goes by the proxy to this end. `plain` if it goes by none."""
        wait_until(lambda: self.fate(source) == outcome, f"a visit to end in {outcome}")

    def fate(self, source=HOME):
        end = (visitor := self.visitor(source)).visit(self.url())
        proxies = [url.split("//")[1][0] for url in visitor.urls if "/seal?" in url]
        return end if end != "ok" else f"by {proxies[0]}" if proxies else "plain"

    def _address(self, name):
        return self.addresses.setdefault(name, Address(f"{name}.as.test"))

    def _secret(self, name):
        secret = name.encode().ljust(32)
        (self.folder / f"{name}.key").write_text(secret.hex())
        return secret


def _check_for_bugs(daemon):
    assert "Traceback" not in daemon.log


@cache
def _development_rpki():
    """Made once and copied, since RSA keys are slow to make."""
    folder = TemporaryDirectory()
    rpki_authority.write_development(Path(folder.name), held("64500-64501 127.0.0.0/16"))
    return folder
