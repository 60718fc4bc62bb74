"""Lists of networks are packed, and still read, shown and reported as they were written."""

from ipaddress import ip_address

import pytest

from mpproxy.config import document
from mpproxy.config.problems import ConfigError
from mpproxy.runtime.sender_classifier import SenderClassifier
from tests.support.files import read_config

MBOX = """\
listen: 127.0.0.1:1
secret_file: mbox.key
sites:
  - host: a.example
    origin: http://b
"""


def test_a_block_list_is_shown_in_its_own_order(tmp_path):
    (tmp_path / "as.txt").write_text("10.0.0.0/8\t64500\n")
    text = "asn_file: as.txt\nblock: [192.0.2.0/24, AS64500, {path: /a}, 10.0.0.0/8, 192.0.2.0/24]"
    shown = read_config(tmp_path, MBOX + text).model_dump(mode="json")["block"]
    assert shown.pop(2)["path"] == ["/a"]
    assert shown == ["192.0.2.0/24", "AS64500", "10.0.0.0/8", "192.0.2.0/24"]


@pytest.mark.parametrize(
    ("name", "entry", "said"),
    [
        ("trusted_proxies", "10.0.0.1/8", "line 9  trusted_proxies[2]: "),
        ("block", "10.0.0.1/8", "line 9  block[2]: "),
        ("block", "{asn: AS1}", "line 9  block[2].asn: "),
        ("block", "{pth: /a}", 'line 9  block[2].pth: no such setting; did you mean "path"?'),
    ],
)
def test_a_bad_entry_is_reported_at_its_line(tmp_path, name, entry, said):
    with pytest.raises(ConfigError) as error:
        read_config(tmp_path, f"{MBOX}{name}:\n  - 10.0.0.1\n  - 10.0.0.2\n  - {entry}\n")
    assert said in str(error.value)


def test_the_tier_with_the_longest_prefix_wins(tmp_path):
    tiers = (
        "a: {weight: 2, networks: [10.0.0.0/8, 10.1.1.1]}, b: {weight: 3, networks: 10.1.0.0/16}"
    )
    config = read_config(tmp_path, f"{MBOX}    premium: {{{tiers}}}")
    classifier = SenderClassifier(config, config.sites[0])
    addresses = "10.2.0.1", "10.1.0.1", "10.1.1.1", "11.0.0.1"
    assert [classifier.of(ip_address(each).packed).tier for each in addresses] == [1, 2, 1, 0]


def test_only_aliases_count_against_the_limit_on_values(monkeypatch):
    monkeypatch.setattr(document, "_SPARE_VALUES", 100)
    assert not document.Document.parse(f"a: [{'1,' * 300}]").problems
    assert document.Document.parse(f"a: &a [{'1,' * 30}]\nb: [{'*a,' * 30}]").problems
