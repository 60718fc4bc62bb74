import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from contextlib import suppress
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mpproxy.routing.files import BadTable
from mpproxy.routing.tables import open_table
from mpproxy.routing.text import read_lines
from tests.support.as_tables import ANSWERS, TABLES, mmdb
from tests.support.files import mpproxy


def archive_of(files, kind="zip"):
    buffer = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, data in files.items():
                archive.writestr(name, data)
    else:
        with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
            for name, data in files.items():
                (member := tarfile.TarInfo(name)).size = len(data)
                archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def zipped(data):
    return archive_of({"LICENSE": b"free", "table": data})


def tarred(data):
    return archive_of({"edition/table": data}, "tar")


def answers(folder, data):
    (path := folder / "misleading.csv").write_bytes(data)
    table = open_table(path)
    path.write_bytes(b"")
    return {address: table(ip_address(address)) for address in ANSWERS}


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped, tarred]
)
@pytest.mark.parametrize("name", [*TABLES, "mmdb"])
def test_every_format_is_recognised_by_content(tmp_path, name, pack):
    data = mmdb(tmp_path) if name == "mmdb" else TABLES[name].encode()
    assert answers(tmp_path, pack(data)) == ANSWERS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "windows-1252"])
def test_a_table_means_the_same_however_it_was_saved(tmp_path, encoding):
    assert (
        answers(tmp_path, TABLES["iptoasn"].replace("\n", "\r\n\r\n").encode(encoding)) == ANSWERS
    )


@pytest.mark.parametrize(
    "line",
    [
        "198.51.100.0/33 1",
        "198.51.100.256/24 1",
        "198.51.100.9 198.51.100.1 1",
        "198.51.100.0/24 4294967296",
        "198.51.100.0/24 12x",
        "198.51.100.0/24",
        "198.51.100.0/24 64.500",
        "198.51.100.0\t198.51.100.9\t64,500",
        '198.51.100.0/24,"64,500",Example',
        "<html>",
        "198.51.100.0 2001:db8:: 1",
    ],
)
def test_a_bad_line_is_reported_with_its_number(tmp_path, line):
    with pytest.raises(BadTable, match=r"misleading.csv: line 5: cannot read"):
        answers(tmp_path, f"{TABLES['pyasn']}{line}\n".encode())


def test_other_files_are_explained(tmp_path):
    for data, message in {
        b"": "no entries",
        bytes(600): "neither text nor an mmdb",
        gzip.compress(TABLES["pyasn"].encode())[:-12]: "download it again",
        mmdb(tmp_path, "Test-City"): "ASN edition",
    }.items():
        with pytest.raises(BadTable, match=message):
            answers(tmp_path, data)


@given(
    st.dictionaries(
        st.tuples(st.integers(0, 255), st.integers(0, 8)), st.integers(1, 9), min_size=1
    )
)
def test_the_longest_prefix_wins(entries):
    networks = {
        ip_network((start << 24, n), strict=False): asn for (start, n), asn in entries.items()
    }
    table = read_lines(f"{network}\t{asn}" for network, asn in networks.items())
    for address in (
        ip_address(start << 24 | low) for start in range(0, 256, 5) for low in (0, 2**24 - 1)
    ):
        holders = [(net.prefixlen, asn) for net, asn in networks.items() if address in net]
        assert table(address) == max(holders, default=(0, 0))[1]


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([bytes, gzip.compress, zipped, tarred]),
    st.integers(0, 250),
    st.binary(max_size=3),
)
def test_a_damaged_table_is_read_or_explained(tmp_path, pack, at, noise):
    """Damage raises nothing except `BadTable`. A compressed file never gives a wrong answer."""
    data = pack(TABLES["iptoasn"].encode())
    assert answers(tmp_path, data) == ANSWERS
    with suppress(BadTable):
        found = answers(tmp_path, data[:at] + noise + data[at + 1 :])
        assert found.keys() == ANSWERS.keys()
        assert pack is bytes or found == ANSWERS


def test_a_tar_gz_whose_checksum_is_wrong_is_refused(tmp_path):
    data = bytearray(tarred(TABLES["iptoasn"].encode()))
    data[-8] ^= 1  # The gzip trailer is the CRC-32, and then the length.
    with pytest.raises(BadTable, match="damaged"):
        answers(tmp_path, data)


def test_the_asn_command_prints_the_number_alone(tmp_path):
    (path := tmp_path / "table").write_text(TABLES["pyasn"])
    done = [mpproxy("asn", "--db", path, a) for a in ("::ffff:198.51.100.7", "192.0.2.1", "x")]
    assert [(one.returncode, one.stdout) for one in done] == [(0, "64500\n"), (1, ""), (2, "")]


@pytest.mark.parametrize("gap", [",", " ", "\xa0", "\u202f", "'"], ids=ascii)
def test_an_as_number_with_a_thousands_separator_is_refused(tmp_path, gap):
    (path := tmp_path / "table.tsv").write_text(f"1.0.0.0\t1.0.0.255\t13{gap}335\tUS\n")
    with pytest.raises(BadTable, match="line 1"):
        open_table(path)


@given(st.lists(st.tuples(st.integers(0, 255), st.integers(24, 32), st.integers(1, 3)), min_size=1))
def test_an_ass_networks_are_the_addresses_that_give_its_number(entries):
    table = read_lines(
        f"{ip_network((start, length), False)} {asn}" for start, length, asn in entries
    )
    listed = {address for network in table.networks_of({2}) for address in network}
    assert listed == {address for address in ip_network("0.0.0.0/24") if table(address) == 2}


def test_an_mmdb_file_gives_an_ass_networks_too(tmp_path):
    (path := tmp_path / "table").write_bytes(mmdb(tmp_path))
    table = open_table(path)
    asn = table(address := ip_address("198.51.100.7"))
    assert [address in network for network in table.networks_of({asn})].count(True) == 1
    assert (asn, list(table.networks_of({asn}))) == (64500, [ip_network("198.51.100.0/24")])
    assert not list(table.networks_of({1}))


HEADING = b"network,autonomous_system_number\n"
IPV4 = HEADING + b"198.51.100.0/24,64500\n203.0.113.0/24,64501\n"
IPV6 = HEADING + b"2001:db8::/32,64502\n"
PAPERS = {
    "edition/": b"",
    "edition/README.md": b"A line looks like\n192.0.2.0/24,1\n" * 9,
    "__MACOSX/._v4.csv": bytes(500),
    "SHA256SUMS": b"00ff  v4.csv\n",
}


@pytest.mark.parametrize(
    "data",
    [
        archive_of({"v4.csv": IPV4, "v6.csv": IPV6} | PAPERS),
        archive_of({"v6.csv.gz": gzip.compress(IPV6), "v4.csv": IPV4} | PAPERS, "tar"),
        IPV4 + IPV6,
        b"\xef\xbb\xbf".join((b"", IPV4, IPV6.removeprefix(HEADING))),
        IPV4 + IPV6.replace(HEADING, b"prefix_v6,asn\n"),
        b"Netz;AS\n".join((b"", IPV4, IPV6)),
    ],
    ids=["zip", "tar", "appended", "byte order marks", "another heading", "any heading"],
)
def test_a_table_in_two_parts_is_read_whole(tmp_path, data):
    (path := tmp_path / "table").write_bytes(data)
    table = open_table(path)
    found = [table(ip_address(each)) for each in ("198.51.100.1", "2001:db8::1", "192.0.2.1")]
    assert found == [64500, 64502, 0]


def test_no_part_of_an_archive_is_lost_in_silence(tmp_path):
    with pytest.raises(BadTable, match=r"v6\.csv: line 2: cannot read"):
        answers(tmp_path, archive_of({"v4.csv": IPV4, "v6.csv": IPV6.replace(b"/32", b"/129")}))
    with pytest.raises(BadTable, match="several tables"):
        answers(tmp_path, archive_of({"v4.mmdb": mmdb(tmp_path), "v6.csv": IPV6}))


@pytest.mark.parametrize("ipv6", ["::/0", "::/8", ":: ff::"])
def test_an_ipv6_range_holds_no_ipv4_address(ipv6):
    table = read_lines([f"{ipv6} 1", "198.51.100.0/24 2"])
    addresses = "192.0.2.1", "0.0.0.0", "198.51.100.1", "::1", "1::"
    assert [table(ip_address(each)) for each in addresses] == [0, 0, 2, 1, 1]
    networks = list(table.networks_of([1]))
    assert {network.version for network in networks} == {6}
    assert all(any(ip_address(each) in net for net in networks) for each in ("::1", "1::"))
    assert read_lines([f"{ipv6} 1", "0.0.0.0/0 2"])(ip_address("0.0.0.0")) == 2
