"""What one check has found."""

from collections.abc import Iterator
from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    result: Literal["ok", "warning", "failed"]
    detail: str
    remedy: str = ""


Findings = Iterator[Finding]


def verdict(check: str, is_ok: object, good: str, bad: str, remedy: str) -> Finding:
    return Finding(check, "ok", good) if is_ok else Finding(check, "failed", bad, remedy)
