"""The set-up for BIRD in docs/filter.md, with a real BIRD and the sandbox of the filter's unit."""

import os
import re
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from mpproxy.lab.testbed.addresses import ROUTER_HOST, VICTIM_NET
from mpproxy.lab.testbed.namespaces import BackgroundProcess, Place, wait_until
from mpproxy.lab.testbed.network import Network, Testbed
from tests.support.files import ROOT
from tests.support.skips import skip_unless_root

BIRD_ID, MPPROXY_ID = 64001, 64002  # Each is a user and a group.
UNITS = "mpproxy-filter.service", "filter-bird.conf"


def sandbox(root):
    """A command prefix that applies the unit's user, groups, umask and writable paths."""
    unit = "".join((ROOT / "configs/systemd" / name).read_text() for name in UNITS)
    settings = dict(re.findall(r"^(\w+)=(.*)", unit, re.MULTILINE))
    assert (settings["ProtectSystem"], settings["SupplementaryGroups"]) == ("strict", "bird")
    writable = [f"/var/lib/{settings['StateDirectory']}", *settings["ReadWritePaths"].split()]
    script = [f"mount --bind -o ro {root} {root}"]
    for path in (f"{root}{path.removeprefix('-')}" for path in writable):
        script += f"mount --bind {path} {path}", f"mount -o remount,bind,rw {path}"
    script += f"umask {settings['UMask']}", 'exec "$@"'
    user = f"--reuid={MPPROXY_ID}", f"--regid={MPPROXY_ID}", f"--groups={BIRD_ID}"
    # Python may be installed where only root can read. This allows no writing.
    reading = "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"
    drop = "setpriv", *user, *reading, "--pdeathsig=KILL"
    return "unshare", "--mount", "sh", "-ec", "; ".join(script), "sh", *drop


def make_debians_folders(root):
    for folder, owner, mode in (
        ("etc/bird", BIRD_ID, 0o750),
        ("run/bird", BIRD_ID, 0o775),
        ("var/lib/mpproxy", MPPROXY_ID, 0o755),
    ):
        (path := root / folder).mkdir(parents=True)
        os.chown(path, owner, owner)
        path.chmod(mode)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root may act as two other users")
def test_bird_loads_the_routes_that_the_filter_writes_under_its_unit(stack):
    if not (unpacked := Path(sys.prefix, "bird2")).exists():
        skip_unless_root("BIRD is not unpacked; `make test` does that")
    bed = Testbed(stack, Network(), clients=1)
    bed.folder.chmod(0o755)
    make_debians_folders(root := bed.folder / "root")
    steps = (ROOT / "docs/filter.md").read_text().partition("### With BIRD")[2]
    steps = steps.replace("/etc/bird", f"{root}/etc/bird")
    shell, include, settings = re.findall(r"```\w+\n(.*?)```", steps, re.DOTALL)[:3]
    make_folder = shell.splitlines()[0].replace("-o mpproxy", f"-o {MPPROXY_ID}")
    Place(stack).run(*make_folder.replace("-g bird", f"-g {BIRD_ID}").split())
    (config := root / "etc/bird/bird.conf").write_text(
        f"router id 192.0.2.1;\nprotocol device {{}}\n{include}"
    )

    libraries = "env", f"LD_LIBRARY_PATH={':'.join(map(str, unpacked.glob('usr/lib/*-gnu*')))}"
    control = root / "run/bird/bird.ctl"
    bird = f"{unpacked}/usr/sbin/bird -f -u {BIRD_ID} -g {BIRD_ID} -c {config} -s {control}"
    BackgroundProcess(bed.router, bed.folder / "bird.log", *libraries, *bird.split())
    wait_until(control.exists, "BIRD's control socket")
    birdc = *libraries, f"{unpacked}/usr/sbin/birdc", "-s", str(control)

    settings = YAML().load(settings)
    settings["command"] = settings["command"].replace("birdc", " ".join(birdc))
    bed.wrapper = sandbox(root)
    filtering = bed.start_filter(state_file=f"{root}/var/lib/mpproxy/state.json", **settings)
    bed.wrapper = ()
    bed.start_chm(filter={"points": bed.plan.address(VICTIM_NET, ROUTER_HOST)})
    filtering.wait_for("the rule is in force")
    routes = bed.router.run(*birdc, "show route table all")
    assert f"dst {bed.plan.victim}/32" in routes
