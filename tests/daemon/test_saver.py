"""The regulars and members on disk: the saver alone with explicit time, and then in a real mbox."""

import errno
import math
import os
import signal
import subprocess
import sys
import time

import pytest
from structlog.testing import capture_logs

from mpproxy.core.senders.visitor_table import Visitor, VisitorTable, VisitorTables
from mpproxy.daemon.saver import Saver
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.state.visitor_file import write_learned
from mpproxy.system.atomic_write import remove_abandoned, replacing
from tests.support.mbox import Mbox
from tests.support.visitors import held, rows, saved, write_file

NOW, DAY_S = int(time.time()), 86400


def regular(key):
    return Visitor(key, NOW - 5, NOW, NOW + DAY_S)


def learn(path, *keys):
    (table := VisitorTable("regulars", 1024)).merge(rows(*map(regular, keys)), NOW)
    return write_learned(path, table, NOW)


class Stepped:
    def __init__(self, path):
        self.tables = VisitorTables.allocate()
        self.saver = Saver(path, self.tables)
        self.clock_s = 0

    def step(self, *keys, now_s=NOW, after_s=1000):
        """Adds these regulars first. Gives the warnings."""
        self.tables.regulars.merge(rows(*map(regular, keys)), NOW)
        self.clock_s += after_s
        with capture_logs() as lines:
            self.saver.step(now_s, self.clock_s)
        return [line for line in lines if line["log_level"] == "warning"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "visitors.bin"


def test_nothing_is_written_unless_something_has_changed(path):
    (first := Stepped(path)).step()
    assert not list(path.parent.iterdir())
    first.step(1)
    written = path.stat().st_ino
    for each in (first, second := Stepped(path)):
        each.step()
        assert path.stat().st_ino == written
    assert held(second.tables.regulars) == [regular(1)]


def test_a_logout_outlasts_a_restart_and_an_old_copy(path):
    (first := Stepped(path)).tables.members.put(Visitor(7, 1, NOW, NOW), NOW)
    first.step(now_s=NOW + 1)
    (second := Stepped(path)).step(now_s=NOW + DAY_S)
    second.tables.members.merge(rows(Visitor(7, 1, 1, NOW + 9 * DAY_S)), NOW + DAY_S)
    assert second.tables.members.find(7, NOW + DAY_S) is None


def test_expired_entries_leave_the_file_with_no_other_change(path):
    write_file(path, regulars=[regular(1)], members=[regular(2)])
    (mbox := Stepped(path)).step()
    mbox.step(now_s=NOW + 2 * DAY_S)
    assert (list(saved(path)), list(saved(path, "members"))) == ([], [2])
    mbox.step(now_s=NOW + 32 * DAY_S)
    assert not saved(path, "members")


def test_a_large_table_is_saved_less_often_but_always_at_the_end(path):
    (mbox := Stepped(path)).step(*range(1, 50_000))
    mbox.step(50_000, after_s=3)
    assert 50_000 not in saved(path)
    mbox.step(after_s=math.inf)
    assert 50_000 in saved(path)


@pytest.mark.parametrize(
    ("spoil", "cause", "kept"),
    [
        (lambda data: data[:-1], "cut short", [1]),
        (lambda data: data[:20] + b"x" + data[21:], "checksum", []),
        (lambda data: data[:9] + b"\2" + data[10:], "its format is 2", []),
    ],
)
def test_a_bad_file_is_set_aside_and_its_good_chunks_are_kept(path, spoil, cause, kept):
    write_file(path, regulars=[regular(1)])
    path.write_bytes(bad := spoil(path.read_bytes()))
    (warning,) = (mbox := Stepped(path)).step() + mbox.step()
    assert cause in warning["cause"]
    assert (path.with_suffix(".bin.damaged").read_bytes(), list(saved(path))) == (bad, kept)


def test_a_full_disk_gives_one_warning_and_loses_nothing(path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (mbox := Stepped(path)).step(1)
    learned = learn(path, 2)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        (warning,) = mbox.step() + mbox.step(3)
    assert warning["cause"] == "No space left on device"
    assert (set(path.parent.iterdir()), list(saved(path))) == ({path, learned}, [1])
    assert not mbox.step()
    assert (list(path.parent.iterdir()), list(saved(path))) == ([path], [1, 2, 3])


def test_a_missing_folder_is_used_once_it_appears(tmp_path):
    mbox = Stepped(path := tmp_path / "state/visitors.bin")
    assert len(mbox.step(1) + mbox.step()) == 1
    path.parent.mkdir()
    mbox.step()
    assert saved(path)


def test_what_is_not_a_regular_file_is_left_alone(path):
    os.mkfifo(path)
    (warning,) = Stepped(path).step(1)
    assert ("regular file" in warning["cause"], path.is_fifo()) == (True, True)


def test_two_mboxes_with_one_file_keep_both_their_entries_and_come_to_rest(path):
    (a := Stepped(path)).step(1)
    (b := Stepped(path)).step(2)
    a.step(3)
    written = path.stat().st_ino
    for each in (b, a, b):
        each.step()
        assert (path.stat().st_ino, list(saved(path))) == (written, [1, 2, 3])


def test_a_file_that_is_deleted_or_replaced_is_made_whole_again(path):
    (mbox := Stepped(path)).step(1)
    path.unlink()
    mbox.step()
    assert list(saved(path)) == [1]
    write_file(path, regulars=[regular(2)])
    mbox.step()
    assert list(saved(path)) == [1, 2]


def test_a_crash_in_mid_write_leaves_the_old_file_and_its_litter_is_removed(path):
    write_file(path, regulars=[regular(1)])
    script = f"""
import os, pathlib
from mpproxy.system.atomic_write import replacing
with replacing(pathlib.Path({str(path)!r}), 0o600) as file:
    file.write(bytes(100_000))
    os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert (len(list(path.parent.iterdir())), list(saved(path))) == (2, [1])
    with replacing(path, 0o600):  # A write that is under way is not litter.
        remove_abandoned(path)
    assert list(path.parent.iterdir()) == [path]


def test_a_real_mbox_keeps_its_regulars_through_a_crash_and_a_stop(origin, path):
    path.write_text("damaged")
    learn(path, 1)
    with Mbox(origin, visitors_file=str(path)) as mbox:
        assert mbox.events("a file of visitors cannot be read, and is set aside")
        learned = learn(path, 2)
        wait_until(lambda: not learned.exists(), "the learned file to be taken")
        mbox.server.stop(signal.SIGKILL)
    with Mbox(origin, visitors_file=str(path)) as mbox:
        assert mbox.server.log.index("loaded visitors") < mbox.server.log.index("mbox ready")
        learn(path, 3)
        assert mbox.server.stop() == 0
    assert (list(saved(path)), path.stat().st_mode & 0o777) == ([1, 2, 3], 0o600)
