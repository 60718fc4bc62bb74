"""Sharing regulars and members: shards passed by hand, and then real mboxes on a real Redis."""

import asyncio
import base64
import time

import pytest

from mpproxy.core.senders.visitor_table import WAYS, Visitor, VisitorTable
from mpproxy.fleet.replication import ReplicatedEntry
from mpproxy.fleet.visitor_shards import VisitorShards
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.mbox import Mbox
from tests.support.redis import Redis
from tests.support.visitors import held, rows, saved, write_file

NOW, DAY_S = int(time.time()), 86400


def regular(key):
    return Visitor(key, NOW - 5, NOW - 5, NOW + DAY_S)


def text(*visitors):
    return base64.b64encode(rows(*visitors).tobytes()).decode()


class Peer:
    def __init__(self, *visitors, buckets=8):
        self.table = VisitorTable("regulars", buckets)
        self.table.merge(rows(*visitors), NOW)
        self.shards = VisitorShards(self.table)
        self.clock_s = 0

    def send(self, after_s=1, now_s=NOW):
        self.clock_s += after_s
        self.shards.poll(now_s, self.clock_s)
        entries = {key: self.shards.entry(key) for key in self.shards.unsent}
        self.shards.unsent.clear()
        return entries

    def take(self, entries):
        asyncio.run(self.shards.take(entries))


def test_copies_that_overwrite_each_other_converge_and_then_nothing_is_sent():
    peers = [Peer(regular(1)), Peer(regular(2)), Peer(*map(regular, range(8, 8 * 2 * WAYS, 8)))]
    for _ in range(4):
        redis = {key: entry for peer in peers for key, entry in peer.send().items()}
        for peer in peers:
            peer.take(redis)
    assert not redis
    assert held(peers[0].table) == held(peers[1].table) == held(peers[2].table)
    assert len(held(peers[0].table)) == 2 + WAYS


def test_after_a_reconnection_only_what_redis_lacks_is_sent():
    redis = (peer := Peer(regular(1), regular(5))).send()
    assert not peer.shards.keys()
    peer.take({"0": redis["0"]})
    assert list(peer.send()) == ["1"]


def test_a_lasting_disagreement_is_not_answered_each_time():
    (peer := Peer(regular(1))).send()
    answers = 0
    for _ in range(50):
        peer.take({"0": ReplicatedEntry(1, "")})
        answers += len(peer.send())
    assert answers == 4
    peer.table.put(regular(2), NOW)
    assert peer.send()


def test_a_repair_outranks_a_copy_from_a_clock_that_is_ahead():
    (peer := Peer(regular(1))).take({"0": ReplicatedEntry(ahead := 2 * time.time_ns(), "")})
    assert peer.send()["0"].stamp > ahead


def test_a_copy_with_an_expired_regular_is_replaced():
    (peer := Peer()).take({"0": ReplicatedEntry(1, text(Visitor(1, 1, 1, NOW - 2 * DAY_S)))})
    assert peer.send()["0"].body == ""


def test_a_large_table_is_sent_at_a_bounded_rate():
    peer = Peer(*map(regular, range(1, 65_536)), buckets=4096)
    batches = [peer.send(after_s=0.25) for _ in range(10)]
    assert max(sum(len(entry.body) for entry in batch.values()) for batch in batches) < 270_000
    assert sorted(int(key) for batch in batches for key in batch) == list(range(1024))


@pytest.mark.parametrize(
    ("key", "body"),
    [
        *((key, text(regular(1))) for key in ("", "-1", "00", "2", "9" * 5000, "\u0660", "1")),
        *(("0", body) for body in ("?", "\xe9", "AAAA", text(*[regular(1)] * 129))),
        ("0", text(regular(1)._replace(seen_s=NOW + 2 * DAY_S))),
    ],
    ids=range(12),
)
def test_bad_data_is_ignored(key, body):
    (peer := Peer()).take({key: ReplicatedEntry(1, body)})
    assert (held(peer.table), peer.send()) == ([], {})


def test_real_mboxes_share_regulars_and_logouts_even_if_redis_loses_them(origin, tmp_path):
    a, b = tmp_path / "a.bin", tmp_path / "b.bin"
    login, logout = regular(7), Visitor(7, NOW - 5, NOW, NOW)
    write_file(a, regulars=map(regular, range(1, 3001)), members=[login])

    def start(path):
        fleet = redis.settings | {"name": path.stem}
        secret_file = str(tmp_path / "fleet.key")
        return Mbox(origin, fleet=fleet, secret_file=secret_file, visitors_file=str(path))

    with Redis(tmp_path) as redis, start(a), start(b):
        wait_until(lambda: len(saved(b)) == 3000 and saved(b, "members"), "the first entries")
        redis.process.kill()
        redis.process.wait()
        write_file(tmp_path / f"a.bin.{0:016}.learned", regulars=[regular(65_537)])
        write_file(tmp_path / f"b.bin.{0:016}.learned", members=[logout])
        wait_until(lambda: saved(b, "members") == {7: logout}, "the logout")
        redis.start()
        wait_until(lambda: saved(a, "members") == {7: logout}, "the logout to spread")
        wait_until(lambda: 65_537 in saved(b), "the new regular to spread")
