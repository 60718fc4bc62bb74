"""What an intruder in one process of a real mbox can do to the others."""

import ctypes

import pytest

from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.row_allocator import row_request
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.as_tables import mmdb
from tests.support.intruder import INTRUDED, intrude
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
        "vitals.supervisor.heartbeat",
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
    assert (writable := intrude(pid, mbox.folder, "writable"))
    assert [each for each in writable if kind not in each.rpartition(":")[2]] == []
    tried, unprotected = intrude(pid, mbox.folder, "unprotect")
    assert (tried > 5, unprotected) == (True, [])
    descriptors = intrude(pid, mbox.folder, "descriptors")
    assert [each for each in descriptors if "memfd:mpproxy" in each] == []


@pytest.mark.parametrize("name", ["worker", "governor"])
def test_a_process_cannot_open_the_memory_of_another(mbox, worker, name):
    (pid,) = mbox.workers(name)
    for other in (*mbox.workers("admin"), mbox.process.pid):
        assert intrude(pid, mbox.folder, "attempt", "trace", str(other)) == "refused"


def test_only_a_worker_is_kept_from_writing_files_and_sending_signals(mbox, worker):
    libc = ctypes.CDLL(None)
    landlock_version, has_seccomp = libc.syscall(444, None, 0, 1), libc.prctl(21, 0, 0, 0, 0) > 0
    (controller,) = mbox.workers("governor")
    file = str(mbox.folder / "asn.mmdb")
    for *attempt, since_version in (
        ("append", file, 1),
        ("truncate", file, 3),
        ("signal", str(mbox.process.pid), 6),
    ):
        expected = "refused" if landlock_version >= since_version and not has_seccomp else "allowed"
        assert intrude(worker, mbox.folder, "attempt", *attempt) == expected
        assert intrude(controller, mbox.folder, "attempt", *attempt) == "allowed"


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
