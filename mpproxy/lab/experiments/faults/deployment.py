"""A deployment that has every kind of process, with Redis, a filter and a small state disk."""

import json
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mpproxy.auth.rpki.resources import Resources
from mpproxy.config.values import Endpoint
from mpproxy.lab.actors.fault_probes import BOTS, ORIGIN_WORKERS, VISITORS
from mpproxy.lab.testbed.addresses import (
    ADMIN,
    MBOX_NET,
    ORIGIN_PORT,
    ROUTER_HOST,
    SIDE_NET,
    VICTIM_NET,
)
from mpproxy.lab.testbed.namespaces import BackgroundProcess, LabError, require
from mpproxy.lab.testbed.network import Network, Testbed
from mpproxy.pki.rpki_authority import write_development
from mpproxy.runtime.starter import new_key
from mpproxy.system.atomic_write import create

#: The one fault that is there throughout. The mbox has a multipath peer only so that it has a
#: health process, and that peer does not exist.
ABSENT_PEER = "mbox b"

_TOKEN = "the-token-of-the-fault-run"
_BLOCKED, _BLOCKED_LATER = "192.0.2.66/32", "192.0.2.67/32"


class FullDeployment:
    """`daemons` has the running "mbox", "chm", "filter", "origin" and "redis"."""

    def __init__(self, stack: ExitStack, engine: str) -> None:
        require({"redis-server": "redis-server", "curl": "curl", "nft": "nftables"})
        self.bed = bed = Testbed(stack, Network(engine=engine), VISITORS + BOTS)
        self.side = bed.side_road()
        self._state = bed.folder / "state"
        self._filler = self._mount_state_disk() / "filler"
        self._redis = Endpoint(bed.plan.address(MBOX_NET, ROUTER_HOST), 6379)
        create(bed.folder / "admin.token", _TOKEN, 0o600)
        create(bed.folder / "deployment.key", new_key(), 0o600)
        write_development(bed.folder / "rpki", Resources.parse(["AS64500", "192.0.2.0/24"]))
        self._regulars = 0
        self.daemons: dict[str, BackgroundProcess] = {}
        for name in ("redis", "origin", "filter", "chm", "mbox"):
            self.start(name)
        self._blocks = {_BLOCKED}
        self._block(_BLOCKED)

    def start(self, name: str) -> None:
        """Starts a daemon, as its service manager would."""
        self.daemons[name] = getattr(self, f"_start_{name}")()

    def pid_of(self, daemon: str, process: str) -> int:
        first, *children = self.daemons[daemon].pids
        if process == "supervisor":
            return first
        names = {Path(f"/proc/{pid}/comm").read_text().strip(): pid for pid in children}
        return names[f"mbox {process}"]

    def fill_disk(self) -> None:
        """Fills the state disk, and then asks for a block, which may be refused but not lost."""
        with suppress(OSError), self._filler.open("wb", buffering=0) as filler:
            while True:
                filler.write(bytes(1 << 16))
        with suppress(LabError):
            self._block(_BLOCKED_LATER)
            self._blocks.add(_BLOCKED_LATER)

    def free_disk(self) -> None:
        self._filler.unlink()

    def lost_state(self) -> list[str]:
        """Returns what the mbox had stored and no longer has."""
        blocks = {block["target"] for block in self._ask("blocks")["blocks"]}
        in_redis = self.bed.router.run("redis-cli", "--scan", "--pattern", "*")
        regulars_before = self._regulars
        lost = {
            "blocks": not self._blocks <= blocks,
            "regulars": self.count_regulars() < regulars_before,
            "Redis's entries": "entries" not in in_redis,
        }
        return [name for name, is_lost in lost.items() if is_lost]

    def count_regulars(self) -> int:
        self._regulars = int(self._ask("status")["regulars"])
        return self._regulars

    def _block(self, address: str) -> None:
        order = json.dumps({"targets": [address]})
        self._ask("blocks", "-H", f"Authorization: Bearer {_TOKEN}", "-d", order)

    def _ask(self, path: str, *options: str) -> Any:
        return json.loads(self.bed.ask_admin(f"api/v1/{path}", *options))

    def _mount_state_disk(self) -> Path:
        """Mounts a tmpfs that only the daemons see, and returns the path by which we reach it."""
        self._state.mkdir()
        script = 'mount -t tmpfs -o size=128m state "$0"; echo; exec cat'
        pipe = subprocess.PIPE
        command = "unshare", "--mount", "sh", "-ec", script, str(self._state)
        holder = self.bed.router.start(*command, stdin=pipe, stdout=pipe)
        if not (holder.stdout and holder.stdout.readline()):
            raise LabError("cannot mount a tmpfs for the state disk; run this as root")
        self.bed.wrapper = "nsenter", "--target", str(holder.pid), "--mount", "--wd"
        return Path(f"/proc/{holder.pid}/root{self._state}")

    def _start_redis(self) -> BackgroundProcess:
        options = "--save", "", "--protected-mode", "no", "--logfile", "/dev/stderr"
        log = self.bed.folder / "redis.log"
        return BackgroundProcess(self.bed.router, log, "redis-server", *options).wait_for("Ready")

    def _start_origin(self) -> BackgroundProcess:
        arguments = str(ORIGIN_PORT), str(ORIGIN_WORKERS), self.bed.plan.victim
        return self.bed.daemon(self.bed.victim, "worker_pool_origin", *arguments).wait_for("ready")

    def _start_filter(self) -> BackgroundProcess:
        # The filter lets the side road reach the origin's port, so that the CHM must guard that.
        allow = {"network": self.bed.plan.address(SIDE_NET, 1), "port": f"tcp/{ORIGIN_PORT}"}
        return self.bed.start_filter(allow=[allow], state_file="state/filter.json")

    def _start_chm(self) -> BackgroundProcess:
        point = self.bed.plan.address(VICTIM_NET, ROUTER_HOST)
        return self.bed.start_chm(
            admin={"listen": ADMIN}, filter={"points": point, "state_file": "state/chm.json"}
        )

    def _start_mbox(self) -> BackgroundProcess:
        members = {
            name: {"url": f"http://{name}.victim.test", "health": f"127.0.0.1:{port}"}
            for name, port in (("a", 7900), ("b", 7901))
        }
        rpki = {"tals": ["rpki/development.tal"], "cache": "rpki/cache"}
        return self.bed.start_mbox(
            {"multipath": {"enabled": False}, "source_as": {"enabled": False}},
            workers=2,
            admin={"listen": ADMIN, "token_file": "admin.token"},
            fleet={"redis": f"redis://{self._redis}", "name": "a"},
            log={"access_file": "state/access.log"},
            blocks_file="state/blocks.json",
            visitors_file="state/visitors",
            source_as=rpki | {"key_file": "deployment.key", "folder": "state/registrations"},
            multipath={"name": "a", "listen": "127.0.0.1:7900", "mboxes": members},
        )
