"""Lists of networks, in the shapes in which they are published."""

import gzip
import io
import json
import zipfile
from ipaddress import ip_address

import pytest

from mpproxy.routing.files import BadTable
from mpproxy.routing.network_lists import LISTED, read_network_list

BOTH = ["192.0.2.0/24", "2001:db8::/32"]
AWS = {
    "syncToken": "1700000000",
    "createDate": "2026-01-02-03-04-05",
    "prefixes": [
        {"ip_prefix": BOTH[0], "region": "eu-west-1", "service": "ROUTE53_HEALTHCHECKS"},
        {"ip_prefix": "198.51.100.0/24", "region": "us-east-1", "service": "EC2"},
    ],
    "ipv6_prefixes": [
        {"ipv6_prefix": BOTH[1], "region": "GLOBAL", "service": "ROUTE53_HEALTHCHECKS"}
    ],
}
CRAWLER = {
    "creationTime": "2026-01-02T03:04:05.000000",
    "prefixes": [{"ipv6Prefix": BOTH[1]}, {"ipv4Prefix": BOTH[0]}],
}


def networks(folder, content, part=""):
    (path := folder / "list").write_bytes(content.encode() if isinstance(content, str) else content)
    return list(map(str, read_network_list(path, part).networks_of([LISTED])))


@pytest.mark.parametrize(
    "content",
    [
        "# A list\n\n192.0.2.0/24  # Ours, and not 10.0.0.0/8\n2001:db8::/32",
        "; A list\n192.0.2.0/24 ; SBL1\n2001:DB8::/32 ; SBL2\n",
        "\ufeff192.0.2.0/24\r\n2001:db8::/32\r\n",
        "192.0.2.0/24\r\n2001:db8::/32\r\n".encode("utf-16"),
        "192.0.2.0/24, 2001:db8::/32\n",
        "192.0.2.0/24;2001:db8::/32\n",
        'network,country\n"192.0.2.7/24",NL\n2001:db8::/32,DE\n',
        "192.0.2.0 - 192.0.2.255\n2001:db8::/32\n",
        gzip.compress(b"192.0.2.0/24\n2001:db8::/32\n"),
        json.dumps(CRAWLER, indent=2),
        json.dumps(BOTH),
        '{"cidr": "192.0.2.0/24"}\n{"cidr": "2001:db8::/32"}\n{"records": 2}\n',
        "   3320 192.0.2.0/24\n    174 2001:db8::/32\n",
        "\ufeffnetwork,country\n192.0.2.0/24,NL\n\ufeffnetwork,country\n2001:db8::/32,DE\n",
        ";198.51.100.0/24\n192.0.2.0/24\n2001:db8::/32\n",
        "sep=,\nReport for 2026\nip,seen\n192.0.2.0/24,12:30:45\n2001:db8::/32,9:00:00\n",
        "::ffff:0:0/96\n192.0.2.0/24\n2001:db8::/32\n",
    ],
    ids=range(17),
)
def test_a_list_is_read(tmp_path, content):
    assert networks(tmp_path, content) == BOTH


def test_a_part_of_a_json_file_is_chosen_by_a_value_or_by_a_key(tmp_path):
    assert len(networks(tmp_path, json.dumps(AWS))) == 3
    assert networks(tmp_path, json.dumps(AWS), "route53_healthchecks") == BOTH
    assert networks(tmp_path, json.dumps(AWS), "us-east-1") == ["198.51.100.0/24"]
    assert (
        networks(tmp_path, json.dumps({"hooks": BOTH, "actions": ["10.0.0.0/8"]}), "hooks") == BOTH
    )


@pytest.mark.parametrize("content", ["", "# Nobody.\n", "[]", '{"prefixes": []}'])
def test_a_list_may_be_empty(tmp_path, content):
    assert networks(tmp_path, content) == []


@pytest.mark.parametrize(
    ("content", "part", "said"),
    [
        ("192.0.2.1\n192.0.2.300\n", "", "line 2: cannot read '192.0.2.300'"),
        ("192.0.2.0/33\n", "", "line 1"),
        ("192.0.2.1\nexample.com\n", "", "line 2"),
        ("192.0.2.9-192.0.2.1\n", "", "line 1"),
        ("192.0.2.0 255.255.255.0\n", "", "line 1"),
        ("<html>Not found</html>\n", "", "line 1"),
        ('{"prefixes": [{"ipv4Prefix": "192.0', "", "not whole JSON"),
        ("[" * 100_000, "", "not whole JSON"),
        ('{"message": "Too many requests"}', "", "lists no networks"),
        (json.dumps(AWS), "S4", 'check the name "S4"'),
        ("192.0.2.1\n", "EC2", "only JSON has parts"),
        ("deny 192.0.2.1\n192.0.2.2\n", "", "line 1"),
    ],
    ids=range(12),
)
def test_a_file_that_is_no_list_is_refused(tmp_path, content, part, said):
    with pytest.raises(BadTable, match=said):
        networks(tmp_path, content, part)


@pytest.mark.parametrize("entry", ["::/0", "::/8", "::1-ff::"])
def test_an_ipv6_network_takes_in_no_ipv4_address(tmp_path, entry):
    (path := tmp_path / "list").write_text(entry)
    table = read_network_list(path)
    assert [table(ip_address(each)) for each in ("192.0.2.1", "::1", "1::")] == [0, 1, 1]


def test_every_list_in_an_archive_is_read(tmp_path):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in {"v4": BOTH[0], "v6": BOTH[1], "MD5SUM": "00ff  v4"}.items():
            archive.writestr(name, text)
    assert networks(tmp_path, buffer.getvalue()) == BOTH
