"""Each daemon restores what something else has removed from the kernel."""

import json
import re
import shutil
import socket

import pytest

from mpproxy.lab.testbed.addresses import ADMIN
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.lab.testbed.network import Network, Testbed
from mpproxy.system.programs import PATH
from tests.support.mbox import log_lines
from tests.support.skips import require_tun
from tests.support.sockets import Sockets
from tests.support.testbed import doctor, kernel_state, upload


def health(place):
    return json.loads(place.run("curl", "-s", "--noproxy", "*", f"{ADMIN}/healthz"))


def damage(place, daemon, script, *parts):
    """Runs the script, and waits until the daemon has logged that it restored each part."""

    def restorations():
        events = [line["event"] for line in log_lines(daemon)]
        return [events.count(f"the {part} are restored") for part in parts]

    before = restorations()
    place.shell(script)
    wait_until(lambda: all(map(int.__gt__, restorations(), before)), f"the repair of `{script}`")


def shape(bed):
    """The kernel's state, without the counters and the numbers that a new device gets."""
    return sorted(re.sub(r"(?<=ether )\S+|\d+", "", line) for line in kernel_state(bed))


@pytest.mark.long
def test_rules_qdiscs_and_programs_come_back_and_nothing_is_left_at_the_end(bed, stack, engine):
    before = kernel_state(bed)
    bed.start_origin()
    chm = bed.start_chm(admin={"listen": ADMIN})
    mbox = bed.start_mbox(admin={"listen": ADMIN}, workers=1)
    assert upload(bed)[0] == "200000"
    assert "changed from outside" not in chm.log + mbox.log
    whole = shape(bed)
    programs = ["eBPF programs"] * (engine == "ebpf")

    damage(bed.victim, chm, "nft flush ruleset", "firewall rules")
    damage(
        bed.victim, chm, "iptables -t raw -R MPPROXY-CHM-PREROUTING 1 -j RETURN", "firewall rules"
    )
    damage(bed.victim, chm, "nft add table ip raw '{ flags dormant; }'", "firewall rules")
    assert "dormant" not in bed.victim.shell("nft list ruleset")
    if engine == "ebpf":  # NFQUEUE's rules have no form that nft can load.
        saved = "(echo flush ruleset; nft list ruleset) | nft -f -"
        damage(bed.victim, chm, saved, "firewall rules")
    damage(bed.mbox, mbox, "iptables -t mangle -F INPUT", "firewall rules")
    damage(bed.mbox, mbox, "tc qdisc del dev to-router clsact", "output queues", *programs)
    damage(bed.mbox, mbox, "ip link del mpproxy0", "output queues")
    damage(bed.mbox, mbox, "tc qdisc del dev mpproxy0 root", "output queues")
    if programs:
        damage(bed.victim, chm, "tc filter del dev to-router egress", *programs)
        damage(bed.victim, chm, "ip link set to-router xdp off", *programs)

    assert shape(bed) == whole
    assert upload(bed)[0] == "200000"
    side = Sockets(stack, bed.side_road())
    with side.bound(socket.SOCK_STREAM, bed.plan.address(3, 1), 0) as direct:
        direct.settimeout(0.3)
        with pytest.raises(TimeoutError):
            direct.connect((bed.plan.victim, 80))
    assert "firewall rules" in [fault["name"] for fault in health(bed.victim)["repaired"]]
    assert [daemon.stop() for daemon in (mbox, chm)] == [0, 0]
    assert kernel_state(bed) == before


def test_a_chm_is_unhealthy_for_as_long_as_it_cannot_restore_its_rules(stack):
    bed = Testbed(stack, Network(engine="nfqueue"), clients=1)
    real, broken = shutil.which("iptables-restore", path=PATH), bed.folder / "broken"
    (shim := bed.folder / "iptables-restore").write_text(
        f'#!/bin/sh\n[ ! -e {broken} ] || {{ echo out of order >&2; exit 1; }}\nexec {real} "$@"\n'
    )
    shim.chmod(0o755)
    bed.wrapper = "env", f"PATH={bed.folder}:{PATH}"
    chm = bed.start_chm(admin={"listen": ADMIN})
    broken.touch()
    bed.victim.shell("nft flush ruleset")
    chm.wait_for("cannot be restored")
    assert health(bed.victim)["dead"] == ["firewall rules"]
    assert "out of order" in doctor(bed, "chm")["health", "failed"]
    broken.unlink()
    chm.wait_for("the firewall rules are restored")
    assert health(bed.victim)["healthy"]
    assert chm.log.count("cannot be restored") == 1


def test_legacy_iptables_which_announces_no_change_is_watched_too(stack):
    bed = Testbed(stack, Network(engine="nfqueue"), clients=1)
    for name in ("iptables", "ip6tables", "iptables-restore", "ip6tables-restore"):
        (bed.folder / name).symlink_to(shutil.which("xtables-legacy-multi", path=PATH))
    bed.wrapper = "env", f"PATH={bed.folder}:{PATH}"
    chm = bed.start_chm()
    damage(bed.victim, chm, "iptables-legacy -t raw -F", "firewall rules")
    assert "--dport 80" in bed.victim.shell("iptables-legacy -t raw -S")


def test_ip_sets_come_back_with_the_rules_that_need_them(stack):
    bed = Testbed(stack, Network(engine="nfqueue"), clients=1)
    passing = {"ports": "udp/53", "addresses": bed.plan.front, "networks": ["203.0.113.0/24"]}
    mbox = bed.start_mbox({"passthrough": passing}, workers=1)
    destroy = "ipset destroy mpproxy-proved4a"
    damage(bed.mbox, mbox, "ipset flush", "IP sets")
    damage(bed.mbox, mbox, f"until nft flush ruleset; {destroy}; do :; done", "IP sets")
    wait_until(lambda: "mpproxy-proved4a" in bed.mbox.shell("iptables -t raw -S"), "the rules")
    assert "203.0.113.0/24" in bed.mbox.shell("ipset list")


def test_the_filter_restores_its_table_or_its_file(stack):
    bed = Testbed(stack, Network(engine="nfqueue"), clients=1)
    filtering = bed.start_filter()
    bed.start_chm(filter={"points": bed.plan.address(2, 254)})
    filtering.wait_for("the rule is in force")
    for script in ("nft flush ruleset", "nft flush table $(nft list tables | cut -c7-)"):
        damage(bed.router, filtering, script, "filter rules")
        assert "drop" in bed.router.shell("nft list ruleset")
    filtering.stop()
    rule, loaded = bed.folder / "rule", bed.folder / "loaded"
    filtering = bed.start_filter(format="bird", output_file="rule", command=f"cp {rule} {loaded}")
    damage(bed.router, filtering, f"rm {loaded} {rule}", "filter rules")
    assert "flow4" in loaded.read_text()


@pytest.mark.long
def test_a_device_that_is_down_is_named_and_traffic_returns_with_it(bed):
    bed.start_origin()
    bed.start_chm(admin={"listen": ADMIN})
    bed.start_mbox(admin={"listen": ADMIN}, workers=1)
    assert upload(bed)[0] == "200000"
    bed.victim.ip("link set to-router down")
    wait_until(lambda: health(bed.mbox)["dead"] == ["tunnel"], "the mbox to be unhealthy")
    wait_until(lambda: len(health(bed.victim)["faults"]) == 2, "the CHM's faults")
    assert {fault["name"] for fault in health(bed.victim)["faults"]} == {"device", "mboxes"}
    bed.victim.ip("link set to-router up", f"route add default via {bed.plan.address(2, 254)}")
    wait_until(lambda: not health(bed.mbox)["faults"] + health(bed.victim)["faults"], "health")
    assert upload(bed)[0] == "200000"


def test_a_tun_device_that_is_deleted_is_made_again(stack):
    require_tun(6)
    bed = Testbed(stack, Network(engine="nfqueue", ip_version=6), clients=1)
    bed.start_origin()
    chm = bed.start_chm()
    bed.start_mbox(workers=1)
    assert upload(bed)[0] == "200000"
    bed.victim.ip("link del mpproxy-in")
    assert upload(bed)[0] == "200000"
    assert "mpproxy-in is restored" in chm.log
