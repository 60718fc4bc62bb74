"""A regular's age is stored in whole seconds of Unix time, and compared by the monotonic clock."""

from types import SimpleNamespace

import pytest

from mpproxy.config.schema.site import Site
from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.visitor_table import VisitorTables
from mpproxy.gate.gate import Allow
from mpproxy.proxy.visitors import recognition


@pytest.mark.parametrize("lead_s", [1_700_000_000.1, 1_700_000_000.6])
def test_a_regular_is_dated_within_a_second_whenever_the_machine_was_booted(monkeypatch, lead_s):
    """Or the first bots of a flood would pass for regulars from before the mbox started."""
    monkeypatch.setattr(recognition, "unix_lead_s", lambda: lead_s)
    site = Site(host="example.com", origin="http://127.0.0.1:9000")
    recognizer = recognition.Recognizer(
        site, [bytes(32)], VisitorTables.allocate(), lambda: True, None
    )
    decision = Allow(None, None, SenderProfile(Sender(SenderKind.IPV4, bytes(16))), True)
    served_at, request = 500.3, SimpleNamespace(headers={})
    now_s = int(served_at + lead_s)
    recognizer.recognize(request, decision, now_s)
    recognizer.note_served(decision, SimpleNamespace(is_calm=True), now_s)
    recognizer.recognize(request, decision, now_s)
    assert served_at - 1 < decision.standing.since <= served_at
