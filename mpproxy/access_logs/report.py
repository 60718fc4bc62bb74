"""What a run of `mpproxy learn` found. Its fields are those of the command's JSON."""

from collections import Counter
from dataclasses import dataclass, field

#: Each reason for which a line does not count, in the order of the checks.
SKIPS = {
    "bad": "could not be read",
    "not_a_request": "not about a request",
    "future": "dated in the future",
    "after_until": "at or after --until",
    "not_served": "not served with status 2xx or 304",
    "other_host": "for a host that is not in the configuration",
    "regulars_off": "for a site with `regulars: false`",
    "proxy": "from a trusted proxy, with no forwarded address",
}
MOST_EXAMPLES = 5


@dataclass(slots=True)
class LearningReport:
    """Times are Unix times."""

    lines: int = 0
    served: int = 0  # The lines that were not skipped.
    skipped: Counter[str] = field(default_factory=Counter)
    formats: Counter[str] = field(default_factory=Counter)
    first_s: int | None = None  # Of the lines that were not skipped.
    last_s: int | None = None
    without_host: int = 0
    untrusted_forwarded: int = 0  # Lines whose X-Forwarded-For was ignored.
    not_calm: int = 0  # A line that counts for several sites is counted for each.

    # A visitor is one sender at one site.
    sites: dict[str, int] = field(default_factory=dict)  # Its visitors that are recent enough.
    too_old: int = 0
    did_not_fit: int = 0
    regulars: int = 0

    bad_lines: list[dict[str, str | int]] = field(default_factory=list)  # The first few.
    other_hosts: list[str] = field(default_factory=list)  # The first few.
    bad_files: list[dict[str, str]] = field(default_factory=list)
