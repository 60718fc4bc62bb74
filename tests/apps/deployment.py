"""A real mbox that runs a guide's mbox.yaml, and the network from which a person reaches it."""

from contextlib import contextmanager

from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import MODULE
from mpproxy.pki.dev_ca import write_certificate
from tests.apps.guides import DOMAIN, block
from tests.apps.servers import Servers
from tests.support.browser import chromium_with_profile, trusting
from tests.support.mbox import log_lines
from tests.support.network import Network

HOME, CAFE, TRAIN = PEOPLE = "127.0.3.1", "127.0.4.1", "127.0.5.1"
# As many workers on every machine, and a log that leaves no request out.
_FOR_TESTS = "workers: 2\nlog: {access_per_second: 100000}\n"


@contextmanager
def deployed(guide, origins):
    """`origins` maps the guide's ports and paths to those of the running application."""
    with Servers() as servers:
        deployment = Deployment(servers, guide, origins)
        yield deployment
        assert "Traceback" not in deployment.mbox.log


class Deployment:
    def __init__(self, servers, guide, origins):
        self.port = free_port()
        self.ca_file, self._cert_file, key_file = write_certificate(servers.folder, [DOMAIN])
        places = {
            '"0.0.0.0:80", "[::]:80"': f'"127.0.0.1:{free_port()}"',
            '"0.0.0.0:443", "[::]:443"': f'"127.0.0.1:{self.port}"',
            "/etc/mpproxy/fullchain.pem": self._cert_file,
            "/etc/mpproxy/privkey.pem": key_file,
        }
        file = servers.folder / "mbox.yaml"
        file.write_text(block(guide, "yaml", places | origins) + _FOR_TESTS)
        self.mbox = servers.start("mbox", self.port, *MODULE, "mpproxy", "mbox", "-c", file)
        self.mbox.wait_for("mbox ready")
        self.network = servers.enter_context(Network(self.port, HOME))

    @contextmanager
    def browser(self, preferences=None):
        """Its URLs need no port, so the applications see what they would on port 443."""
        flag = trusting(self._cert_file)
        with chromium_with_profile(preferences or {}, self.network.port, flag) as page:
            page.set_default_timeout(90_000)
            yield page

    def events(self, *names):
        return [line for line in log_lines(self.mbox) if line["event"] in names]

    def interventions(self):
        """The people's requests that the mbox answered itself, as (outcome, path)."""
        return [
            (line["outcome"], line.get("path"))
            for line in self.events("request")
            # A client cuts a request short when it leaves a page or a network.
            if line["client"] in PEOPLE and line["outcome"] not in ("relayed", "cut_short")
        ]
