"""Mboxes that share a link, in network namespaces."""

import pytest

from mpproxy.lab.experiments.fleet import run_together
from mpproxy.lab.testbed.network import Network
from tests.support.skips import require_namespaces

# Mboxes find each other by their packets' delays, and a busy CPU adds delays of its own.
pytestmark = [pytest.mark.network, pytest.mark.alone, pytest.mark.long]


def test_a_fleet_divides_one_bottleneck_as_one_and_leaves_another_alone():
    require_namespaces()
    result = run_together(Network(), 0, 3, lambda *_: None)
    assert result["jain"] > 0.85
    assert result["link_use"] > 0.6  # Equal shares of an idle link would be fair too.
    assert result["spreader_share"] < 1.6  # One share at each mbox would make it nearly 3.
    assert result["shared_with"]["a"] == ["b", "c"] and not result["fourth_grouped"]
    assert result["freed_s"]
