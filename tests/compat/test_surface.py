"""What a program could use in a release is still there, as far as that shows with no daemon."""

import numpy as np
import pytest

from mpproxy.policy import max_min
from tests.compat import surface
from tests.compat.compare import assert_none, document_breaks, surface_breaks


@pytest.mark.parametrize("collect", surface.STATIC, ids=lambda collect: collect.__name__)
def test_the_surface_has_only_grown(release, collect):
    assert_none(surface_breaks(release.load(f"surface/{collect.__name__}"), collect(release)))


def test_max_min_gives_the_same_shares(release):
    case = release.load("messages")["max_min"]
    shares = max_min(100, np.array(case["demand"], "f4"), np.array(case["weight"], "f4"))
    assert shares.tolist() == pytest.approx(case["shares"])


TRAITS = {"default": [1], "choices": ["a", "b"], "least": 1, "most": 9, "needs": ["x"]}


def test_an_addition_is_no_break():
    wider = TRAITS | {"choices": ["c", "b", "a"], "least": 0, "most": 10, "needs": [], "new": 1}
    assert not list(surface_breaks({"item": TRAITS}, {"item": wider, "other": {}}))
    assert not list(document_breaks({"a": [{"b": 1}]}, {"a": [{"b": 1, "c": 2}], "d": 3}, ""))


@pytest.mark.parametrize(
    "change",
    [{"default": [1, 2]}, {"choices": ["a"]}, {"least": 2}, {"most": 8}, {"needs": ["x", "y"]}],
    ids=lambda change: next(iter(change)),
)
def test_a_narrowing_is_a_break_that_names_the_item(change):
    (found,) = surface_breaks({"item": TRAITS}, {"item": TRAITS | change})
    assert found.startswith(f"item: {next(iter(change))} was")
