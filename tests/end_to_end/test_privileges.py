"""What an intruder in a worker can do to the packet engine."""

from pathlib import Path

from tests.support.intruder import INTRUDED, intrude, writable
from tests.support.mbox import children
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
    foreign = [name for name in writable(worker) if "worker" not in name]
    assert foreign == ["anon_inode:bpf-map"] * (3 if engine == "ebpf" else 0)
    assert intrude(worker, bed.folder, "unprotect")[1] == []
    descriptors = [str(each.readlink()) for each in Path(f"/proc/{worker}/fd").iterdir()]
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
