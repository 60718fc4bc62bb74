"""What one check has found."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """The result of one check, with a remedy unless it is "ok"."""

    check: str
    result: Literal["ok", "warning", "failed"]
    detail: str
    remedy: str = ""


def verdict(check: str, is_ok: object, good: str, bad: str, remedy: str) -> Finding:
    """Returns an "ok" finding that says `good`, or a "failed" one that says `bad`."""
    return Finding(check, "ok", good) if is_ok else Finding(check, "failed", bad, remedy)
