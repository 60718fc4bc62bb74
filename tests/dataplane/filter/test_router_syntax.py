import subprocess
import sys
from pathlib import Path

import pytest

from mpproxy.cli import filtering
from mpproxy.core.base.keys import FilterKeys
from mpproxy.core.tunnel.port_announcements import Pairs
from mpproxy.core.tunnel.port_rotation import RotationState
from mpproxy.dataplane.port_store import write_state
from tests.support.files import mpproxy, write_keys
from tests.support.skips import skip_unless_root

CONFIG = """\
key_file: filter.key
chm: 198.18.2.1
addresses: 2001:2::1
allow:
  - {network: [192.0.2.0/24, "2001:db8::/32"], port: tcp/22, icmp: true}
  - {replies_from: tcp/443}
  - {network: 203.0.113.9}
"""
KEYS = FilterKeys(bytes.fromhex("f" * 64))
MBOX, CHM = KEYS.ports(0)


@pytest.fixture
def printed(tmp_path):
    write_keys(tmp_path)
    (tmp_path / "filter.yaml").write_text(CONFIG)

    def run(dialect):
        done = mpproxy("filter", "-c", tmp_path / "filter.yaml", "--print", dialect)
        assert done.returncode == 0 and "fixed ports" in done.stderr
        return done.stdout

    return run


def test_bird_reads_the_flows(printed, tmp_path):
    def parse(text):
        (tmp_path / "bird.conf").write_text(f"router id 192.0.2.1;\n{text}")
        libraries = ":".join(map(str, unpacked.glob("usr/lib/*-gnu*")))
        command = [unpacked / "usr/sbin/bird", "-p", "-c", tmp_path / "bird.conf"]
        return subprocess.run(command, env={"LD_LIBRARY_PATH": libraries}, capture_output=True)

    if not (unpacked := Path(sys.prefix, "bird2")).exists():
        skip_unless_root("BIRD is not unpacked; `make test` does that")
    text = printed("bird")
    assert f"{{ dst 198.18.2.1/32; proto 17; dport {CHM}; sport {MBOX}; fragment !" in text
    assert text.count("0x80060000") == 2
    assert (done := parse(text)).returncode == 0, done.stderr
    assert parse(text.replace("sport", "spot")).returncode == 1


def test_the_cisco_acl_is_safe_to_enter_line_by_line(printed):
    lines = printed("cisco").splitlines()
    assert lines[: lines.index("exit")] == [
        "no ip access-list extended mpproxy_198_18_2_1_v4",
        "ip access-list extended mpproxy_198_18_2_1_v4",
        " 1000000 permit ip any any",
        " 10 permit ip host 203.0.113.9 host 198.18.2.1",
        f" 30 permit udp any eq {MBOX} host 198.18.2.1 eq {CHM}",
        " 40 permit tcp 192.0.2.0 0.0.0.255 host 198.18.2.1 eq 22",
        " 50 permit icmp 192.0.2.0 0.0.0.255 host 198.18.2.1",
        " 60 permit tcp any eq 443 host 198.18.2.1 established",
        " 20 deny ip any host 198.18.2.1 fragments",
        " 70 deny ip any host 198.18.2.1",
    ]
    assert " sequence 20 permit tcp 2001:db8::/32 host 2001:2::1 eq 22" in lines


def test_the_junos_filter_has_the_same_terms(printed):
    start = "set firewall family inet filter mpproxy_198_18_2_1_v4 term "
    terms = [line.removeprefix(start) for line in printed("junos").splitlines()]
    assert [term for term in terms if term.startswith("t3 ")] == [
        "t3 from destination-address 198.18.2.1/32",
        "t3 from protocol udp",
        f"t3 from source-port {MBOX}",
        f"t3 from destination-port {CHM}",
        "t3 then accept",
    ]
    actions = [term.split()[-1] for term in terms if " then " in term and "inet6" not in term]
    assert actions == ["accept", "discard", "discard", *["accept"] * 4, "discard", "accept"]


def test_the_ports_of_a_filter_that_runs_under_systemd_are_found(tmp_path, monkeypatch, capsys):
    write_keys(tmp_path)
    (tmp_path / "filter.yaml").write_text(CONFIG)
    (units := tmp_path / "state").mkdir()
    write_state(units / "filter-state.json", KEYS, RotationState(pairs=Pairs(7, 7)))
    monkeypatch.setattr(filtering, "_UNITS_STATE", units)
    filtering.app(["-c", str(tmp_path / "filter.yaml"), "--print", "cisco"], standalone_mode=False)
    assert f"eq {KEYS.ports(7).mbox} " in capsys.readouterr().out
