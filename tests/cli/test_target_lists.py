import subprocess
import sys

import pytest

from mpproxy.cli.target_lists import read_target_list
from tests.support.admin import Administered

BOTH = ["192.0.2.7", "2001:db8::/48"]
ID = "12" * 16


@pytest.mark.parametrize(
    "text",
    [
        "192.0.2.7 2001:db8::/48",
        "   3320 192.0.2.7\n    174 2001:db8::/48\n",
        "# address\tlists\n192.0.2.7\t9\n2001:db8::/48\t7\n",
        "; A list\n;198.51.100.1\n192.0.2.7 ; AS64500\n2001:db8::/48 ; not 10.0.0.0/8\n",
        "sep=,\nReport for 2026\nip,count\n192.0.2.7,1\n2001:db8::/48,2\n",
        "192.0.2.7;2001:db8::/48 // Both",
        'ip,asn\n"192.0.2.7",AS64500\nip,asn\n2001:db8::/48,64500,NL\n',
        "3320 | 192.0.2.7 | 192.0.0.0/16 | DE\n2001:db8::/48\n",
        "AS64500 | 192.0.2.7 | Example\n9 2001:db8::/48 AS64500\n",
        '192.0.2.7 - - [01/Jan/2026:00:00:00 +0000] "GET /10.0.0.1"\n2001:db8::/48 12:30:45\n',
    ],
    ids=range(10),
)
def test_only_the_addresses_are_taken(text):
    assert read_target_list(text)[0] == BOTH


def test_ases_pseudonyms_and_ranges_are_taken():
    text = f"192.0.2.7 AS64500\n  12 as64501\nAS 1;AS2\n{ID}\n192.0.2.0 - 192.0.2.2\n"
    targets = ["192.0.2.7", "AS64500", "as64501", "AS 1", "AS2", ID, "192.0.2.0/31", "192.0.2.2/32"]
    assert read_target_list(text) == (
        targets,
        ["line 1 names an address, and also the whole of an AS"],
    )


@pytest.mark.parametrize("line", ["192.0.2.0\t192.0.2.255\t24\t99", "192.0.2.0,192.0.2.255,NL"])
def test_a_table_may_give_a_network_by_its_two_ends(line):
    assert read_target_list(line) == (["192.0.2.0/24"], [])


@pytest.mark.parametrize(
    "line",
    [
        "3320",
        "192.0.2.300",
        "192.0.2.1 192.0.2.300",
        "192.0.2.7/24",
        "192.0.2.0 / 24",
        "192.0.2.0 255.255.255.0",
        "192.0.2.9-192.0.2.1",
        "AS0",
        "deny 192.0.2.1",
    ],
)
def test_a_line_that_is_not_understood_is_named(line):
    with pytest.raises(ValueError, match=r"^line 2: "):
        read_target_list(f"# A list\n{line}\n192.0.2.7\n")


def test_a_list_is_blocked_and_lifted_without_its_counts_or_its_widest_ranges(origin, tmp_path):
    def run(verb, text):
        command = sys.executable, "-m", "mpproxy", verb, "-", "-c", mbox.file
        done = subprocess.run(command, input=text.encode("utf-16"), capture_output=True)
        return done.stderr.decode(), [each["target"] for each in mbox.api("blocks")["blocks"]]

    (table := tmp_path / "asn").write_text("203.0.113.0/24 3320\n")
    listed = "   3320 198.51.100.8\r\n      1 224.0.0.0/3\r\n"
    with Administered(origin, folder=tmp_path, asn_file=str(table)) as mbox:
        said, blocks = run("block", listed)
        assert "line 2 is skipped: 224.0.0.0/3 is too wide" in said
        assert blocks == ["198.51.100.8/32"]
        said, after = run("block", "192.0.2.1\n174\n")
        assert "line 2" in said and after == blocks
        assert run("unblock", listed)[1] == []
