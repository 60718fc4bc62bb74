import json
import re
import signal
import socket
import time

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.lab.testbed.network import Network
from tests.support.files import mpproxy
from tests.support.sockets import Sockets, captured
from tests.support.testbed import upload

pytestmark = pytest.mark.long


def start_chm(bed, **settings):
    point = bed.plan.address(2, 254)
    return bed.start_chm(protect=["tcp/80", "udp/53"], filter={"points": point} | settings)


def open_pairs(bed):
    found = re.findall(r"sport (\d+) udp dport (\d+)", bed.router.shell("nft list ruleset"))
    return {(int(source), int(destination)) for source, destination in found}


def one_pair(bed, but=None):
    def is_settled():
        found[:] = open_pairs(bed)
        return len(found) == 1 and found[0] not in (but, bed.keys.fixed_ports)

    found = []
    wait_until(is_settled, "one new pair to be open")
    return found[0]


@pytest.mark.parametrize("bed", [Network(), Network(ip_version=6)], ids=["v4", "v6"], indirect=True)
def test_the_filter_denies_all_but_the_tunnel_and_its_allow_list(bed, stack):
    plan, side = bed.plan, Sockets(stack, bed.side_road())
    admin, victim = plan.address(3, 1), Sockets(stack, bed.victim)
    allow = [{"network": admin, "port": "tcp/22"}, {"replies_from": ["tcp/443", "udp/123"]}]
    filtering = bed.start_filter(allow=allow)
    bed.start_origin()
    start_chm(bed, overlap="100ms")
    bed.start_mbox(workers=1)
    one_pair(bed)
    assert upload(bed)[0] == "200000"

    listener, sink = victim.listen(plan.victim, 22), victim.udp(plan.victim, 9)
    assert side.connect(admin, plan.victim, 22).getsockname() == listener.accept()[1]
    side.listen(admin, 443)
    assert victim.connect(plan.victim, admin, 443)
    for where, source, port in ((Sockets(stack, bed.mbox), plan.mbox, 443), (side, admin, 124)):
        with where.bound(socket.SOCK_STREAM, source, port) as caller, pytest.raises(TimeoutError):
            caller.settimeout(0.3)
            caller.connect((plan.victim, 22 if port == 443 else 23))
    tap = victim.tap("to-router")
    for port, data in ((124, b"denied"), (123, b"cut" * 1000), (123, b"allowed")):
        with side.udp(admin, port) as sender:
            sender.sendto(data, (plan.victim, 9))
    assert sink.recv(9) == b"allowed"
    packets = captured(tap)
    assert any(packet.endswith(b"allowed") for packet in packets)
    assert not any(b"cutcut" in packet for packet in packets)
    assert filtering.stop() == 0
    assert bed.router.shell("nft list ruleset") == ""


def test_the_ports_rotate_and_nothing_is_lost(bed, stack):
    bed.start_filter()
    chm = start_chm(bed, rotate="300ms", overlap="500ms")
    bed.start_mbox({"passthrough": {"ports": "udp/53", "addresses": bed.plan.front}}, workers=1)
    near = Sockets(stack, bed.clients).udp(bed.plan.client(0))
    far = Sockets(stack, bed.victim).udp(bed.plan.victim, 53)
    near.connect((bed.plan.front, 53))
    moves = chm.log.count("have moved")
    wait_until(lambda: chm.log.count("have moved") > moves + 1, "the mbox to follow")
    deadline = time.monotonic() + 20  # `wait_until` would pause, and a loss could hide in a pause.
    while chm.log.count("have moved") < moves + 5:
        assert time.monotonic() < deadline, "the ports stopped rotating"
        for _ in range(20):
            near.send(b"ping")
            far.sendto(*far.recvfrom(9))
            assert near.recv(9) == b"ping"
    assert "refused" not in chm.log


def test_leaked_ports_move_and_all_three_agree_after_any_restart(bed, stack):
    starters = {
        "filter": bed.start_filter,
        "chm": lambda: start_chm(bed, overlap="100ms"),
        "mbox": lambda: bed.start_mbox(workers=1),
    }
    bed.start_origin()
    daemons = {role: start() for role, start in starters.items()}
    side, pair = Sockets(stack, bed.side_road()), one_pair(bed)
    for role, start in starters.items():
        attacker = side.udp(bed.plan.address(3, 1), pair[0])
        for _ in range(10):
            attacker.sendto(bytes(100), (bed.plan.victim, pair[1]))
        pair = one_pair(bed, but=pair)
        daemons[role].stop(signal.SIGKILL)
        assert open_pairs(bed) == {pair}
        daemons[role] = start()
        assert upload(bed)[0] == "200000"
        assert open_pairs(bed) == {pair}
    daemons["chm"].wait_for("were stolen")
    printed = mpproxy("filter", "-c", bed.folder / "filter.yaml", "--print", "cisco").stdout
    assert f"any eq {pair[0]} host {bed.plan.victim} eq {pair[1]}" in printed

    # With the filter down and the CHM restarted, the site stays up on the ports that it had.
    for role in ("filter", "chm"):
        daemons[role].stop(signal.SIGKILL)
    start_chm(bed, rotate="100ms")
    assert upload(bed)[0] == "200000"


def test_another_router_is_given_its_rule_by_a_command_before_the_ports_move(bed):
    rule, loaded = bed.folder / "rule", bed.folder / "router" / "loaded"
    filtering = bed.start_filter(format="bird", output_file="rule", command=f"cp {rule} {loaded}")
    chm = start_chm(bed)
    filtering.wait_for("cannot follow the CHM")
    assert "have moved" not in chm.log
    loaded.parent.mkdir()
    chm.wait_for("have moved")
    used = json.loads((bed.folder / "chm-state.json").read_text())["used"]
    assert f"sport {bed.keys.filter.ports(used).mbox};" in loaded.read_text()
