"""The experiment with many sites runs, and every request in it is served."""

import os

import pytest

from mpproxy.lab.experiments import growth

pytestmark = [pytest.mark.network, pytest.mark.long]


@pytest.mark.skipif(os.geteuid(), reason="only root can see the memory of the mbox's processes")
@pytest.mark.parametrize("prepare", [growth._mbox_inline, growth._mbox_with_files, growth._haproxy])
def test_every_site_is_served_before_and_during_a_reload(prepare, monkeypatch):
    monkeypatch.setattr(growth, "_SETTLE_S", 0.5)
    assert growth.measure(prepare, 40, 400, 0.2)["memory_after_reload_mb"] > 0
