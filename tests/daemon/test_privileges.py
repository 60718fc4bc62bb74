"""What an intruder in one process of a real mbox can do to the others."""

from pathlib import Path

import pytest

from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.row_allocator import row_request
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.as_tables import mmdb
from tests.support.intruder import INTRUDED, intrude, writable
from tests.support.mbox import AWAY


@pytest.fixture(scope="module")
def mbox(module_origin, tmp_path_factory):
    folder = tmp_path_factory.mktemp("privileges")
    (table := folder / "asn.mmdb").write_bytes(mmdb(folder))
    with Administered(module_origin, None, folder, wrapper=INTRUDED, asn_file=str(table)) as mbox:
        assert "reloaded" in mbox.reload()  # So that the workers have settings from shared memory.
        yield mbox


@pytest.fixture
def worker(mbox):
    """One that is serving, whatever became of the last."""
    assert mbox.get().status == 200
    (pid,) = mbox.workers()
    return pid


@pytest.mark.parametrize(
    "part",
    [
        "table.rows",
        "table._slots",
        "table._used",
        "config._latest",
        "blocklist._latest",
        "engine_report._latest",
        "fleet.peers._latest",
        "fleet.links._latest",
        "fleet.origins._latest",
        "liveness._flags",
        "controller_watchdog._reset_at",
    ],
)
def test_a_worker_that_writes_what_it_only_reads_dies_and_is_replaced(mbox, worker, part):
    assert intrude(worker, mbox.folder, "write", part) == "died"
    assert mbox.get().status == 200


@pytest.mark.parametrize("part", ["table.activity", "table.usage_rows", "ports._entries"])
def test_a_worker_can_write_its_own_parts(mbox, worker, part):
    assert intrude(worker, mbox.folder, "write", part) == "written"


@pytest.mark.parametrize(
    ("name", "kind"), [("worker", "worker"), ("governor", "controller"), ("admin", "admin")]
)
def test_a_process_can_write_only_regions_that_name_it_and_cannot_change_that(
    mbox, worker, name, kind
):
    (pid,) = mbox.workers(name)
    assert writable(pid)
    assert [each for each in writable(pid) if kind not in each.rpartition(":")[2]] == []
    tried, unprotected = intrude(pid, mbox.folder, "unprotect")
    assert (tried > 5, unprotected) == (True, [])
    descriptors = [str(each.readlink()) for each in Path(f"/proc/{pid}/fd").iterdir()]
    assert [each for each in descriptors if "memfd:mpproxy" in each] == []


def request(site=0, kind=SenderKind.IPV4):
    return row_request(site, SenderProfile(Sender(kind, bytes(16))))


@pytest.mark.parametrize(
    "message",
    [b"", b"short", request() + b"more", request(site=60_000), request(kind=0), request(kind=200)],
    ids=["empty", "short", "long", "site", "free kind", "unknown kind"],
)
def test_the_supervisor_replaces_a_worker_that_sends_it_nonsense(mbox, worker, message):
    assert intrude(worker, mbox.folder, "send", message.hex()) == "died"
    wait_until(mbox.workers, "a new worker")
    assert mbox.get(source=AWAY).status == 200
