"""No error in a reload ends the daemon or changes its settings, and its tables are shared."""

import os
import re
from pathlib import Path

import pytest

from mpproxy.lab.testbed.namespaces import wait_until
from tests.support.admin import Administered
from tests.support.faulty import FAULTY
from tests.support.mbox import AWAY, SITE


@pytest.fixture(scope="module")
def mbox(module_origin, tmp_path_factory):
    folder = tmp_path_factory.mktemp("admin")
    with Administered(module_origin, folder=folder, wrapper=FAULTY, workers=2) as mbox:
        mbox.first = mbox.settings()
        mbox.pids = mbox.server.pids
        yield mbox


def statuses_of(mbox, source):
    """Enough connections to reach both workers."""
    return {mbox.ask(SITE, source=source).status for _ in range(12)}


def assert_old_settings_stay(mbox, said, cause):
    assert "the old settings stay" in said and cause in said
    wait_until(lambda: cause in (mbox.api("status")["reload_failure"] or ""), "the status")
    assert (statuses_of(mbox, AWAY), mbox.server.pids) == ({302}, mbox.pids)
    assert '"reloaded"' in mbox.reload(mbox.first)
    assert mbox.metric("reload_failed") == 0


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("supervisor fork space", "No space left"),
        ("loader create space", "No space left"),
        ("supervisor map_read_only memory", "MemoryError"),
        ("supervisor read bug", "KeyError"),
        ("supervisor put space", "No space left"),
        ("0 map_read_only memory", "MemoryError"),
        ("1 rebuild bug", "KeyError"),
        ("governor apply_config memory", "MemoryError"),
        ("admin map_read_only space", "No space left"),
    ],
)
def test_any_error_in_any_process_leaves_the_old_settings_in_all(mbox, fault, cause):
    (mbox.folder / "fault").write_text(fault)
    try:
        said = mbox.reload(mbox.first | {"block": AWAY})
    finally:
        (mbox.folder / "fault").unlink()
    assert_old_settings_stay(mbox, said, cause)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("import sys; sys.exit(3)", "SystemExit: 3"),
        ("raise KeyboardInterrupt", "KeyboardInterrupt"),
        ("import os; os.kill(os.getpid(), 9)", "crashed or hung"),
    ],
)
def test_a_policy_that_raises_or_exits_as_it_loads_is_refused(mbox, code, cause):
    (mbox.folder / "own.py").write_text(code)
    sites = [mbox.first["sites"][0] | {"policy": "own.py:Own"}]
    said = mbox.reload(mbox.first | {"block": AWAY, "sites": sites})
    assert_old_settings_stay(mbox, said, cause)


@pytest.mark.skipif(os.geteuid(), reason="only root can read the maps of these processes")
def test_every_process_maps_the_same_tables_and_lets_the_old_ones_go(mbox):
    def mapped(pid):
        maps = Path(f"/proc/{pid}/maps").read_text()
        return frozenset(re.findall(r"(\d+) +/memfd:mpproxy:settings", maps))

    pids = mbox.process.pid, *mbox.workers(), *mbox.workers("governor")
    seen = set()
    for blocked in ("127.0.0.8", "127.0.0.9", AWAY):
        assert '"reloaded"' in mbox.reload(mbox.first | {"block": blocked})
        assert statuses_of(mbox, blocked) == {403}
        (latest,) = (
            frozenset.intersection(*map(mapped, pids)) - seen - mapped(*mbox.workers("saver"))
        )
        seen.add(latest)
    # A process may keep the file that it was forked with.
    wait_until(lambda: all(mapped(pid) & seen == {latest} for pid in pids), "old tables to go")
