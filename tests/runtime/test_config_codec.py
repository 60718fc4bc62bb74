"""A configuration that has gone from one process to another is the same configuration."""

import json
import socket
from ipaddress import ip_address

import numpy as np
import pytest

from mpproxy.config import load
from mpproxy.routing.paths import open_paths
from mpproxy.runtime.config_codec import decode_config, encode_config
from mpproxy.runtime.steps import finish
from tests.compat.release import Release
from tests.support.as_tables import ANSWERS, TABLES, mmdb
from tests.support.files import read_config
from tests.support.routes import table_dump

MBOX = """\
listen: 127.0.0.1:1
secret_file: mbox.key
sites: [{host: a.example, origin: "http://[::1]"}]
"""


def passed_on(config):
    return finish(decode_config(encode_config(config)))


@pytest.mark.parametrize("kind", ["mmdb", "pyasn"])
def test_an_as_table_needs_its_file_no_longer(tmp_path, kind):
    (table := tmp_path / "asn").write_bytes(
        mmdb(tmp_path) if kind == "mmdb" else TABLES[kind].encode()
    )
    config = read_config(tmp_path, MBOX + "asn_file: asn")
    table.unlink()
    look_up = passed_on(config).as_table
    assert {address: look_up(ip_address(address)) for address in ANSWERS} == ANSWERS


def test_sites_keep_their_numbers(tmp_path):
    old = read_config(tmp_path, MBOX.replace("[{", '[{host: b.example, origin: "http://b"}, {'))
    config = passed_on(read_config(tmp_path, MBOX).numbered_after(old))
    assert (list(config.numbered), config.site_room) == ([1], old.site_room)


@pytest.mark.parametrize("tree", [["os.system", "true"], ["eval", "1"], [], ["Endpoint"]])
def test_only_the_types_of_settings_are_built(tree):
    text = json.dumps([[], tree]).encode()
    with pytest.raises(ValueError):
        finish(decode_config(len(text).to_bytes(8) + text))


@pytest.mark.parametrize(
    ("content", "hop"),
    [
        (table_dump({"192.0.2.0/24": [[64500]]}), 64500),
        (
            b"traceroute to 192.0.2.9 (192.0.2.9)\n 1  203.0.113.1  1 ms\n",
            ip_address("203.0.113.1"),
        ),
    ],
    ids=["mrt", "traceroute"],
)
def test_path_data_gives_the_same_paths(tmp_path, content, hop):
    (path := tmp_path / "paths").write_bytes(content)
    assert passed_on(open_paths(path)).to(ip_address("192.0.2.9"), None) == (hop,)


@pytest.mark.parametrize("name", ["every-mbox", "every-victim", "every-chm"])
def test_every_setting_arrives_unchanged(tmp_path, monkeypatch, name):
    monkeypatch.setattr(socket.socket, "bind", lambda *_: None)  # The files' ports may be in use.
    folder = Release("723e50b", tmp_path).folder
    document = load.read(path := folder / f"{name}.yaml")
    config = load.validate(document, load.kind_of(document), path)
    assert passed_on(config) == config
    assert passed_on(config).model_fields_set == config.model_fields_set


def test_a_file_that_many_sites_name_is_passed_once_and_used_in_place(tmp_path):
    lines = (f"10.{number >> 8}.{number & 255}.0/24\n" for number in range(10_000))
    (tmp_path / "list.txt").write_text("".join(lines))

    def encoded(count):
        site = '{host: %d.example, origin: "http://b", block: [{network_file: list.txt}, "::1"]}, '
        sites = "".join(site % number for number in range(count))
        return bytearray(encode_config(read_config(tmp_path, MBOX.replace("[{", f"[{sites}{{"))))

    data = encoded(20)
    assert len(data) < 1.1 * len(encoded(1))
    blocks = finish(decode_config(data)).sites[0].block
    table = blocks.matches[0].network_file[0].table
    assert (table(ip_address("10.0.5.1")), ip_address("::1") in blocks.networks) == (1, True)
    assert blocks.networks.packed.obj is data
    assert np.shares_memory(table._firsts, np.frombuffer(data, np.uint8))
