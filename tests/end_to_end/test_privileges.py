"""What an intruder in a worker can do to the packet engine."""

import os
import signal
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from mpproxy.config.values import Endpoint
from mpproxy.lab.testbed.addresses import MBOX_PORT
from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.intruder import INTRUDED, intrude
from tests.support.mbox import children, reload
from tests.support.sockets import Sockets
from tests.support.testbed import upload


def test_a_worker_cannot_write_the_engines_memory_nor_stop_it_by_writing_its_own(
    bed, engine, stack
):
    bed.start_origin()
    bed.start_chm(protect=["tcp/80", "udp/53"])
    bed.wrapper = INTRUDED
    passthrough = {"ports": "udp/53", "addresses": bed.plan.front}
    mbox = bed.start_mbox({"passthrough": passthrough}, workers=1, senders={"max": 1000})
    assert upload(bed)[0] == "200000"
    (worker,), engines = children(mbox, "worker"), children(mbox, "engine")

    # The kernel's are the senders' activity, the port leases and the temporary drops.
    foreign = [name for name in intrude(worker, bed.folder, "writable") if "worker" not in name]
    assert foreign == ["anon_inode:bpf-map"] * (3 if engine == "ebpf" else 0)
    assert intrude(worker, bed.folder, "unprotect")[1] == []
    descriptors = intrude(worker, bed.folder, "descriptors")
    assert [each for each in descriptors if "bpf" in each] == []
    assert intrude(worker, bed.folder, "write", "table.rows") == "died"

    assert upload(bed)[0] == "200000"
    assert intrude(children(mbox, "worker")[0], bed.folder, "scribble") == "died"
    # This connection's port has noise for a lease, and its packets still go through the tunnel.
    url = f"http://{bed.plan.victim}/"
    assert bed.mbox.run("curl", "-s", "--noproxy", "*", "-m", "20", "-w", "%{http_code}", url)
    origin = Sockets(stack, bed.victim).udp(bed.plan.victim, 53)
    Sockets(stack, bed.clients).udp(bed.plan.client(0)).sendto(b"passed", (bed.plan.front, 53))
    assert origin.recv(99) == b"passed"
    assert children(mbox, "engine") == engines


def bpf_descriptors(pid):
    return sum("bpf" in os.path.realpath(each) for each in Path(f"/proc/{pid}/fd").iterdir())


# The loader imports this after it has read `revoked`, so only the supervisor finds that spoiled.
SPOILING_POLICY = """
from pathlib import Path
from mpproxy.policy import Policy

Path(__file__).with_name("revoked").write_text("half a line")

class Equal(Policy):
    def shares(self, capacity, claims):
        return claims.weight * capacity / claims.weight.sum()
"""


@pytest.mark.parametrize("engine", ["ebpf"], indirect=True)
def test_reloads_leave_no_map_open_in_the_supervisor_or_in_a_later_worker(bed):
    bed.wrapper = INTRUDED
    (bed.folder / "revoked").write_text("")
    (bed.folder / "spoiling.py").write_text(SPOILING_POLICY)
    mbox = bed.start_mbox({"pseudonyms": {"revoked_file": "revoked"}}, workers=1)
    settings = YAML().load(file := bed.folder / "mbox.yaml")
    counts = []
    for mtu in (1400, 1401, 1402):  # Each loads the programs again.
        settings["sites"][0]["tunnel"]["mtu"] = mtu
        assert '"reloaded"' in reload(mbox, file, settings)
        counts.append(bpf_descriptors(mbox.process.pid))
    assert counts[2] == counts[1] > 0

    settings["sites"][0]["tunnel"]["mtu"] = 1403
    other = {"host": "b.test", "origin": "http://127.0.0.1:81", "policy": "spoiling.py:Equal"}
    settings["sites"].append(other)
    assert "reload has failed" in reload(mbox, file, settings)
    assert bpf_descriptors(mbox.process.pid) > counts[2]  # It failed after loading them.
    (bed.folder / "revoked").write_text("")
    (old,) = children(mbox, "worker")
    os.kill(old, signal.SIGKILL)
    wait_until(lambda: children(mbox, "worker") not in ([], [old]), "a new worker")
    url = f"http://{Endpoint(bed.plan.front, MBOX_PORT)}/"
    assert bed.clients.run("curl", "-s", "--noproxy", "*", "-m", "20", url)
    assert bpf_descriptors(*children(mbox, "worker")) == 0


@pytest.mark.parametrize("engine", ["ebpf"], indirect=True)
def test_an_endless_temporary_drop_does_not_outlast_the_worker_that_wrote_it(bed):
    bed.start_origin()
    bed.start_chm()
    bed.wrapper = INTRUDED
    mbox = bed.start_mbox(workers=1, limits={"shun_time": "2s"})
    (worker,) = children(mbox, "worker")
    assert intrude(worker, bed.folder, "drop_for_ever", bed.plan.client(0)) == "died"
    assert upload(bed, timeout_s=20)[0] == "200000"
    mbox.wait_for('"shunned"')
