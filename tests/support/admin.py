"""An mbox with an admin listener, and a client of it."""

import json
import re
import subprocess

from prometheus_client.parser import text_string_to_metric_families

from mpproxy.lab.testbed.loopback import free_port
from tests.support.files import ROOT
from tests.support.mbox import Mbox
from tests.support.skips import skip_unless_root
from tests.support.wire import request

TOKEN = "a-token-that-is-long-enough"


class Administered(Mbox):
    def __init__(self, origin, site=None, folder=None, **settings):
        """Its token and its blocks are in `folder`, which outlasts it."""
        self.admin_port = free_port()
        (folder / "token").write_text(TOKEN)
        admin = {"listen": f"127.0.0.1:{self.admin_port}"}
        admin["token_file"] = str(folder / "token")
        settings.setdefault("blocks_file", str(folder / "blocks.json"))
        super().__init__(origin, site, admin=admin, **settings)

    def admin(
        self,
        target,
        method="GET",
        body=None,
        fields=(f"Authorization: Bearer {TOKEN}",),
        host="localhost",
    ):
        body = body if isinstance(body, bytes | None) else json.dumps(body).encode()
        with self.connect(port=self.admin_port) as wire:
            return wire.send(request(host, target, method, fields, body)).read()

    def api(self, path, method="GET", **order):
        answer = self.admin(f"/api/v1/{path}", method, order or None)
        assert answer.status == 200, answer.body
        return json.loads(answer.body)

    def block(self, *targets, **order):
        return self.api("blocks", "POST", targets=targets, **order)

    def metric(self, name, **labels):
        return metric(self.admin("/metrics").body.decode(), name, **labels)

    def reasons(self, address):
        return {
            each["reason"]: each["detail"]
            for each in self.api(f"why?address={address}")["sites"][0]["reasons"]
        }


def metric(text, name, **labels):
    samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
    found = [
        s.value
        for s in samples
        if s.name == f"mpproxy_{name}" and labels.items() <= s.labels.items()
    ]
    return sum(found) if found else None


def promtool(*arguments, text=""):
    if not (command := ROOT / ".venv/prometheus/usr/bin/promtool").exists():
        skip_unless_root("promtool has not been unpacked; `make test` does that")
    done = subprocess.run([command, *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def check_documented(text, before="# TYPE "):
    """Each metric that the text names after `before` is in the docs."""
    documented = (ROOT / "docs/operating.md").read_text()
    names = re.findall(rf"{before}mpproxy_(\w+)", text)
    assert names
    assert [name for name in names if f"`{name}`" not in documented] == []
