"""What a large table of regulars costs a real mbox, in memory, on disk and in time to start."""

import re
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpproxy.core.senders.regulars import REGULAR_LIFE_S
from mpproxy.core.senders.visitor_table import ENTRY, REGULAR_BUCKETS, VisitorTable
from mpproxy.lab.testbed.loopback import LOOPBACK, Loopback, Server, free_port
from mpproxy.lab.testbed.namespaces import BackgroundProcess, LabError, Report
from mpproxy.state.visitor_file import read_chunks, write_learned

_SAVE_TIMEOUT_S = 30.0


def run_regulars(count: int, report: Report) -> dict[str, Any]:
    """Starts one mbox with no regulars and then one with `count`, and compares them."""
    report(0.0, "an mbox with no regulars")
    empty = _measure(0)
    report(0.5, f"an mbox with {count:,} regulars")
    full = _measure(count)
    return {
        "regulars": count,
        "kept": full["kept"],
        "memory_mb": round(full["memory_mb"] - empty["memory_mb"], 1),
        "peak_memory_mb": round(full["peak_memory_mb"] - empty["memory_mb"], 1),
        "file_mb": full["file_mb"],
        "start_s": full["start_s"],
        "empty": {"memory_mb": empty["memory_mb"], "start_s": empty["start_s"]},
    }


def _measure(count: int) -> dict[str, float]:
    with ExitStack() as stack:
        bed = Loopback(stack)
        path = bed.folder / "visitors.bin"
        _learn(path, count, seed=0).replace(path)
        began_s = time.monotonic()
        mbox = bed.start_mbox({"origin": f"http://{LOOPBACK}:{free_port()}"}, workers=2)
        start_s = time.monotonic() - began_s
        used_mb = memory_mb(mbox)
        # Learning one more regular makes the mbox save them all.
        peak_mb = _peak_mb(mbox, _learn(path, 1, seed=1))
        with path.open("rb") as file:
            kept = sum(len(entries) for _, entries in read_chunks(file)) - 1
        return {
            "kept": kept,
            "memory_mb": round(used_mb, 1),
            "peak_memory_mb": peak_mb,
            "file_mb": round(path.stat().st_size / 1e6, 1),
            "start_s": round(start_s, 2),
        }


def _learn(path: Path, count: int, seed: int) -> Path:
    """Writes a file of regulars with random keys, as real keyed hashes are."""
    now_s = int(time.time())
    random = np.random.default_rng(seed)
    entries = np.zeros(count, ENTRY)
    entries["key"] = random.integers(1 << 64, size=count, dtype=np.uint64)
    entries["since_s"] = now_s - random.integers(REGULAR_LIFE_S, size=count)
    entries["seen_s"] = now_s
    entries["until_s"] = now_s + REGULAR_LIFE_S
    table = VisitorTable("regulars", REGULAR_BUCKETS)
    table.merge(entries, now_s)
    return write_learned(path, table, now_s)


def _peak_mb(mbox: Server, learned: Path) -> float:
    """Samples the memory until the mbox deletes the learned file, which it does after a save."""
    deadline_s = time.monotonic() + _SAVE_TIMEOUT_S
    peak_mb = memory_mb(mbox)
    while learned.exists():
        if time.monotonic() > deadline_s:
            raise LabError(f"the mbox did not save its regulars:\n{mbox.log}")
        peak_mb = max(peak_mb, memory_mb(mbox))
    return peak_mb


def memory_mb(mbox: BackgroundProcess) -> float:
    """Sums the processes' proportional set sizes (PSS), in which shared memory counts once.

    Libraries are left out, since their part depends on what else runs on the machine.
    """
    kilobytes = 0
    for pid in mbox.pids:
        with suppress(FileNotFoundError):
            rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
            kilobytes += sum(map(int, re.findall(r"Pss_(?:Anon|Shmem): +(\d+)", rollup)))
    return kilobytes * 1024 / 1e6
