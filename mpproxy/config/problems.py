"""What is wrong with a configuration file, and where."""

from collections.abc import Iterable
from typing import NamedTuple

Place = tuple[str | int, ...]  # The path to a setting, like ("sites", 0, "host").


class Problem(NamedTuple):
    """One error or warning, with its line and its setting."""

    line: int  # Zero for the file as a whole.
    setting: str
    message: str

    def __str__(self) -> str:
        line = f"line {self.line}  " if self.line else ""
        text = f"{line}{self.setting}: {self.message}" if self.setting else line + self.message
        return printable(text)


class ConfigError(Exception):
    """A file is invalid. `problems` has every problem that was found, not only the first."""

    def __init__(self, source: str, problems: Iterable[Problem]) -> None:
        self.problems = sorted(set(problems))
        count = len(self.problems)
        title = f"{source}: {count} problem{'s' if count > 1 else ''}"
        super().__init__("\n  ".join([title, *map(str, self.problems)]))


def printable(text: str) -> str:
    """Escapes unprintable characters, so that untrusted text cannot control a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def format_place(place: Place) -> str:
    """Formats ("sites", 0, "host") as sites[0].host."""
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place).removeprefix(".")
