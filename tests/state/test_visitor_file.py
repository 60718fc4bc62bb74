import io
import os

import pytest

from mpproxy.core.senders.visitor_table import Visitor, VisitorTable
from mpproxy.state.visitor_file import BadVisitorFile, learned_files, read_chunks, write_learned
from tests.support.skips import skip_unless_root
from tests.support.visitors import saved

# Stored files must stay readable, so these bytes must never change.
VERSION_1 = bytes.fromhex(
    "6d7070726f7879560001"
    "0100000001070000000000000001000000020000001e000000040000002fcec811"
    "0000000000a1760ce1"
)


@pytest.fixture
def table():
    table = VisitorTable("regulars", 4)
    table.put(Visitor(7, 1, 2, 30, 4), 2)
    table.put(Visitor(8, 1, 2, 10), 2)
    return table


def test_a_learned_file_has_the_live_entries_and_is_private(table, tmp_path):
    path = write_learned(tmp_path / "a[1].bin", table, 10)
    assert learned_files(tmp_path / "a[1].bin") == list(tmp_path.iterdir()) == [path]
    assert saved(path) == {7: Visitor(7, 1, 2, 30, 4)}
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (VERSION_1, 0o600)


def test_root_gives_a_learned_file_to_the_owner_of_the_folder(table, tmp_path):
    try:
        os.chown(tmp_path, 1234, 5678)
    except OSError:
        skip_unless_root("only root can give a folder away")
    status = write_learned(tmp_path / "visitors.bin", table, 10).stat()
    assert (status.st_uid, status.st_gid) == (1234, 5678)


def test_every_cut_and_every_changed_byte_is_noticed():
    places = range(len(VERSION_1))
    changed = [VERSION_1[:at] + bytes([VERSION_1[at] ^ 1]) + VERSION_1[at + 1 :] for at in places]
    for data in (*changed, *(VERSION_1[:at] for at in places), VERSION_1 + b"\0"):
        with pytest.raises(BadVisitorFile):
            list(read_chunks(io.BytesIO(data)))
