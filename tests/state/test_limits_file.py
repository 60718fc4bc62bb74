import json
import time

import pytest

from mpproxy.core.base.memory import UNPROTECTED
from mpproxy.state.limits_file import LimitsFile, shared_limits

LIMITS = {"http://10.0.0.1:80": 6}


def loaded(folder):
    LimitsFile(folder / "visitors", shared := shared_limits(UNPROTECTED)).load()
    return shared.read()


def test_the_next_run_has_the_limits_until_the_overload_ends(tmp_path):
    file = LimitsFile(tmp_path / "visitors", shared := shared_limits(UNPROTECTED))
    shared.publish(LIMITS)
    file.save_if_due(0)
    assert loaded(tmp_path) == LIMITS
    shared.publish({})
    file.save_if_due(10)
    assert list(tmp_path.iterdir()) == []


def test_a_save_that_fails_is_tried_again(tmp_path):
    file = LimitsFile(tmp_path / "later/visitors", shared := shared_limits(UNPROTECTED))
    shared.publish(LIMITS)
    file.save_if_due(0)
    (tmp_path / "later").mkdir()
    file.save_if_due(10)
    assert loaded(tmp_path / "later") == LIMITS


@pytest.mark.parametrize(
    "change", [{"saved_at": 1e9}, {"version": 2}, {"limits": {"http://10.0.0.1:80": 0}}], ids=str
)
def test_limits_that_are_old_or_unreadable_are_not_used(tmp_path, change):
    saved = {"version": 1, "saved_at": time.time(), "limits": LIMITS}
    (tmp_path / "visitors.limits").write_text(json.dumps(saved))
    assert loaded(tmp_path) == LIMITS
    (tmp_path / "visitors.limits").write_text(json.dumps(saved | change))
    assert loaded(tmp_path) == {}
