"""One kind of match, in blocks, tiers, exemptions and routes, at a real mbox."""

import json
import os
import socket
import struct
import threading
from contextlib import contextmanager, suppress

import pytest

from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.mbox import AWAY, HOME, SITE, Mbox
from tests.support.ranks import rank_of
from tests.support.wire import Origin, response

AUTO = {"redirect": {"when": "auto"}}
GOOGLEBOT = "User-Agent: Mozilla/5.0 (compatible; Googlebot/2.1)"


def test_a_block_may_name_a_path_a_method_a_header_or_an_as(origin, tmp_path):
    (table := tmp_path / "asn").write_text("127.8.0.0/16 64500\n")
    blocks = [
        "127.0.0.9",
        {"path": "/xmlrpc.php", "method": "POST"},
        {"header": {"User-Agent": ["*BadBot*", "evil"]}},
        {"path": "/admin/", "asn": "AS64500"},
        {"header": {"Host": "Inside.victim.test"}},
    ]
    with Mbox(
        origin, AUTO | {"block": blocks, "aliases": f"*.{SITE}"}, asn_file=str(table)
    ) as mbox:
        refused = [
            mbox.ask("INSIDE.victim.test.:80"),
            mbox.ask(SITE, "http://inside.victim.test/"),
            mbox.ask(SITE, source="127.0.0.9"),
            mbox.ask(SITE, "//XMLRPC%2ephp?a", "POST", body=b""),
            mbox.ask(SITE, "/xmlrpc.php", fields=["X-HTTP-Method-Override: post"]),
            mbox.ask(SITE, fields=["user-agent: The BadBot/1"]),
            mbox.ask(SITE, "/admin/a", source="127.8.0.1"),
            mbox.ask(SITE, fields=["X-Original-URL: /admin/"], source="127.8.0.1"),
        ]
        assert ({each.status for each in refused}, origin.seen) == ({403}, [])
        served = [
            mbox.ask(SITE, "/xmlrpc.php"),
            mbox.ask(SITE, fields=["User-Agent: evil twin"]),
            mbox.ask(SITE, "/admin/a"),
            mbox.ask(SITE, source="127.8.0.1"),
        ]
        assert {each.status for each in served} == {200}
        mbox.ask(SITE, "/xmlrpc.php&mpproxy_hop=1", "POST", body=b"")
        assert origin.seen[-1].target == "/xmlrpc.php&mpproxy_hop=1"


def test_a_tier_takes_only_the_requests_that_match(origin, tmp_path):
    hooks = {"reserve": "10%", "match": {"path": "/hooks/", "header": {"X-Token": "s3cret"}}}
    with Administered(
        origin, AUTO | {"premium": {"hooks": hooks}, "regulars": False}, tmp_path
    ) as mbox:
        assert rank_of(mbox, HOME, fields=["X-Token: s3cret"], target="/hooks/a") == "premium"
        assert rank_of(mbox, HOME, fields=["X-Token: s3cre"], target="/hooks/a") != "premium"
        assert rank_of(mbox, HOME, fields=["X-Token: s3cret"], target="/hooks/../a") != "premium"

        def listed():
            senders = mbox.api("status")["sites"][0]["origin"]["top_senders"]
            return {(each["sender"], each["tier"]) for each in senders}

        wait_until(lambda: listed() == {(HOME, "hooks"), (HOME, None)}, "both to be listed")


def test_a_changed_network_file_counts_everywhere_and_a_bad_one_nowhere(origin, tmp_path):
    (blocked := tmp_path / "blocked.txt").write_text("# Nobody yet.\n")
    (friends := tmp_path / "friends.json").write_text(
        '{"prefixes": [{"ipv4Prefix": "127.5.0.0/16"}]}'
    )
    match = {"network_file": str(friends)}
    with Origin() as other:
        other.answer = response(201)
        site = {
            "block": [{"network_file": str(blocked)}],
            "premium": {"friends": {"weight": 5, "match": match}},
            "redirect": {"carrier": "cookie", "exempt": [match]},
            "routes": [match | {"path": "/inside/", "origin": other.url}],
        }
        with Administered(origin, site, tmp_path, workers=2) as mbox:
            assert mbox.ask(SITE, "/inside/", source="127.5.0.1").status == 201
            assert (mbox.ask(SITE).status, rank_of(mbox)) == (302, "newcomer")
            mbox.file.write_text("sites: [half written")  # Only the lists are read again.

            blocked.write_text(f"{AWAY} ; a remark\n")
            friends.write_text(json.dumps({"prefixes": [{"ipv4Prefix": f"{HOME}/32"}]}))
            wait_until(lambda: {mbox.ask(SITE).status for _ in range(20)} == {200}, "the change")
            wait_until(lambda: mbox.ask(SITE, source=AWAY).status == 403, "the block")
            assert (mbox.ask(SITE, "/inside/").status, rank_of(mbox)) == (201, "premium")
            assert mbox.ask(SITE, "/inside/", source="127.5.0.1").status == 302
            wait_until(lambda: "blocked.txt" in str(mbox.api(f"why?address={AWAY}")), "the reason")

            friends.write_text('{"prefixes": [{"ipv4Pre')
            blocked.write_text("")
            wait_until(lambda: mbox.ask(SITE, source=AWAY).status == 302, "the block to go")
            (error,) = mbox.events("a changed file is no good; the old one stays")
            assert "friends.json: it is not whole JSON" in error["cause"]
            assert (mbox.ask(SITE).status, mbox.metric("reload_failed")) == (200, 0)


class NameServer:
    """Answers PTR and A queries from a dictionary, and none at all for a name in `silent`."""

    def __init__(self, sock, records, silent):
        self.asked = []
        self._sock, self._records, self._silent = sock, records, silent
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while True:
                query, peer = self._sock.recvfrom(512)
                labels, at = [], 12
                while size := query[at]:
                    labels.append(query[at + 1 : (at := at + 1 + size)].decode())
                self.asked.append(name := ".".join(labels))
                if name not in self._silent:
                    self._sock.sendto(self._answer(query[: at + 5], self._records.get(name)), peer)

    def _answer(self, query, value):
        head = query[:2] + struct.pack("!5H", 0x8180 + 3 * (not value), 1, bool(value), 0, 0)
        if not value:
            return head + query[12:]
        labels = b"".join(bytes([len(each)]) + each.encode() for each in [*value.split("."), ""])
        data = socket.inet_aton(value) if value[0].isdigit() else labels
        return (
            head + query[12:] + b"\xc0\x0c" + query[-4:] + struct.pack("!IH", 60, len(data)) + data
        )


@contextmanager
def own_dns(folder, records, silent):
    """Yields a name server on loopback, and a command under which a process asks only that."""
    if os.geteuid():
        pytest.skip("only root may serve DNS on port 53")
    address = "127.53.{}.{}".format(*divmod(free_port(), 256))  # No other test has this.
    (folder / "resolv.conf").write_text(f"nameserver {address}\noptions timeout:30 attempts:1\n")
    mount = 'mount --bind "$0" /etc/resolv.conf && exec "$@"'
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((address, 53))
        wrapper = "unshare", "--mount", "sh", "-c", mount, str(folder / "resolv.conf")
        yield NameServer(sock, records, silent), wrapper


def test_a_crawler_is_known_only_by_a_name_that_leads_back_to_it(origin, tmp_path):
    def reverse(n):
        return f"{n}.0.66.127.in-addr.arpa"

    records = {
        reverse(1): "crawl-1.googlebot.com",
        "crawl-1.googlebot.com": "127.66.0.1",
        reverse(2): "crawl-1.googlebot.com",  # Its holder may write anything here.
        reverse(3): "crawl.notgooglebot.com",
        "crawl.notgooglebot.com": "127.66.0.3",
    }
    tier = {"reserve": "5%", "match": {"crawler": "Googlebot"}}
    with (
        own_dns(tmp_path, records, {reverse(5)}) as (dns, wrapper),
        Administered(
            origin, AUTO | {"premium": {"crawlers": tier}}, tmp_path, wrapper=wrapper, workers=2
        ) as mbox,
    ):
        mbox.ask(SITE, source="127.66.0.6")
        for n in (5, 4, 3, 2):  # The first is served although its lookup never ends.
            assert mbox.ask(SITE, source=f"127.66.0.{n}", fields=[GOOGLEBOT]).status == 200
        wait_until(lambda: "crawl-1.googlebot.com" in dns.asked, "the impostor's check")
        wait_until(
            lambda: rank_of(mbox, "127.66.0.1", fields=[GOOGLEBOT]) == "premium", "the check"
        )

        assert {rank_of(mbox, "127.66.0.1", fields=[GOOGLEBOT]) for _ in range(8)} == {"premium"}
        assert "premium" not in {
            rank_of(mbox, f"127.66.0.{n}", fields=[GOOGLEBOT]) for n in range(2, 6)
        }
        assert sorted(name for name in dns.asked if "arpa" in name) == list(
            map(reverse, range(1, 6))
        )
        assert "crawl.notgooglebot.com" not in dns.asked


def test_a_flood_of_false_crawlers_causes_only_so_many_lookups(origin, tmp_path):
    silent = {f"{n % 250 + 1}.{n // 250}.67.127.in-addr.arpa" for n in range(300)}
    site = {"redirect": {"exempt": [{"crawler": "googlebot"}]}}
    with (
        own_dns(tmp_path, {}, silent) as (dns, wrapper),
        Mbox(origin, site, wrapper=wrapper) as mbox,
    ):
        for n in range(300):
            source = f"127.67.{n // 250}.{n % 250 + 1}"
            assert mbox.ask(SITE, source=source, fields=[GOOGLEBOT]).status == 302
        assert mbox.events("too many clients claim to be crawlers to check them all")
        assert 0 < len(dns.asked) <= 4
