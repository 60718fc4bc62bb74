"""Says what a release had that is gone or has changed. What was only added is no difference."""

import operator

# How a trait of the surface may move and break nobody, as a test of (released, today).
_STILL_HOLDS = {
    "needs": lambda released, today: set(today) <= set(released),
    "least": operator.ge,
    "most": operator.le,
}


def surface_breaks(released, today):
    """A surface maps each item's name to its traits. A list among them, like choices, may grow."""
    for item, traits in released.items():
        if item not in today:
            yield f"{item}: is gone"
            continue
        for trait, was in traits.items():
            if trait not in today[item]:
                yield f"{item}: has lost its {trait}, which was {was!r}"
            elif not _holds(trait, was, now := today[item][trait]):
                yield f"{item}: {trait} was {was!r}, and is {now!r}"


def _holds(trait, released, today):
    if trait in _STILL_HOLDS:
        return _STILL_HOLDS[trait](released, today)
    if isinstance(released, list) and trait != "default":
        return set(released) <= set(today)
    return released == today


def document_breaks(released, today, place):
    """Of two JSON values. An object may gain keys."""
    if isinstance(released, dict) and isinstance(today, dict):
        for key, was in released.items():
            if key in today:
                yield from document_breaks(was, today[key], f"{place}.{key}")
            else:
                yield f"{place}.{key}: is gone"
    elif isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        for number, pair in enumerate(zip(released, today, strict=True)):
            yield from document_breaks(*pair, f"{place}[{number}]")
    elif released != today:
        yield f"{place}: was {released!r}, and is {today!r}"


def assert_none(breaks):
    if breaks := list(breaks):
        raise AssertionError("\n  ".join(["this breaks what was released:", *breaks]))
