"""Checks that the kernel can run an engine. Rules are tried in a temporary network namespace."""

import shutil
import subprocess
from collections.abc import Callable, Iterator

from mpproxy.dataplane.bpf.libbpf import Unsupported
from mpproxy.dataplane.linux import nfqueue
from mpproxy.dataplane.loop import require_privilege
from mpproxy.doctor.findings import Finding, verdict
from mpproxy.system.errors import SetupError
from mpproxy.system.programs import PATH

# Shell commands that succeed only if the kernel has the modules named in their keys.
_FOR_ALL = {"iptable_raw and xt_CT": "iptables -t raw -A OUTPUT -j CT --notrack"}
_FOR_AN_MBOX = {
    "xt_TCPMSS": "iptables -t mangle -A INPUT -p tcp --syn -j TCPMSS --set-mss 1000",
    "ifb and sch_htb": "ip link add probe type ifb; tc qdisc add dev probe root htb",
    "sch_ingress, cls_u32 and act_mirred": "tc qdisc add dev lo clsact; "
    "tc filter add dev lo egress u32 match u8 0 0 action mirred egress redirect dev lo",
}
_FOR_NFQUEUE = {"xt_NFQUEUE": "iptables -t raw -A OUTPUT -j NFQUEUE"}


def check_kernel(
    wanted: str, load_ebpf: Callable[[], object], *, is_mbox: bool
) -> Iterator[Finding]:
    """Checks for the `wanted` engine. `load_ebpf` tries the programs, or raises `Unsupported`."""
    try:
        require_privilege()
    except SetupError:
        yield Finding("kernel", "warning", "not checked, for lack of privilege", "run this as root")
        return
    has_ebpf = False
    if wanted != "nfqueue":
        try:
            load_ebpf()
            has_ebpf = True
            yield Finding("kernel", "ok", "the eBPF programs load")
        except Unsupported as error:
            remedy = "mend that, or use NFQUEUE, which is much slower"
            yield Finding(
                "kernel", "failed" if wanted == "ebpf" else "warning", f"no eBPF: {error}", remedy
            )
    if not has_ebpf and wanted != "ebpf":
        try:
            nfqueue.import_binding()
        except SetupError as error:
            yield Finding("kernel", "failed", *str(error).split("; ", 1))
    yield from _try(
        _FOR_ALL | (_FOR_AN_MBOX if is_mbox else {}) | ({} if has_ebpf else _FOR_NFQUEUE)
    )


def _try(scripts: dict[str, str]) -> Iterator[Finding]:
    if not shutil.which("iptables", path=PATH):
        yield Finding(
            "kernel", "failed", "iptables is not installed", "install the iptables package"
        )
    elif not all(shutil.which(name, path=PATH) for name in ("unshare", "ip", "tc")) or not _works(
        "true"
    ):
        remedy = "install iproute2 and util-linux, and run this as root"
        yield Finding("kernel", "warning", "its modules are not checked", remedy)
    else:
        for modules, script in scripts.items():
            remedy = "install the package with the kernel's extra modules"
            yield verdict(
                "kernel", _works(script), f"it has {modules}", f"it lacks {modules}", remedy
            )


def _works(script: str) -> bool:
    """Whether a shell script succeeds in a new network namespace."""
    command = "unshare", "--net", "sh", "-ec", script
    return not subprocess.run(
        command, env={"PATH": PATH}, capture_output=True, timeout=30
    ).returncode
