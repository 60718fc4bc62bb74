"""Reads the times that logs hold, and those that operators type."""

import re
from datetime import UTC, datetime, time, timedelta, tzinfo

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMMON = re.compile(r"(\d\d?)/([a-z]{3})/(\d{4})(?:[: ](.+))?", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ] *(.+))?", re.IGNORECASE)
_UNIX = re.compile(r"\d{9,19}(?:\.\d+)?")
_CLOCK = re.compile(r"(?:(today|yesterday) *)?(\d\d?:\d\d.*)?", re.IGNORECASE)
_UNITS_S = {
    name: seconds
    for names, seconds in (
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
        ("w week weeks", 7 * 86400),
    )
    for name in names.split()
}
_AMOUNT = r"(\d{1,9}(?:\.\d+)?) *([a-z]+) *"
# From 1990 to 2100. An earlier time comes from a clock that was never set, and would put its
# visitor ahead of everyone. A later one does not fit the table's 32 bits.
_EARLIEST_S, _LATEST_S = 631_152_000, 4_102_444_800


def parse_log_time(stamp: object, zone: tzinfo | None = UTC) -> float:
    """Returns the Unix time of a log's timestamp, or raises ValueError.

    `zone` applies to a timestamp that has none. None stands for this machine's.
    """
    if isinstance(stamp, str):
        stamp = float(stamp) if _UNIX.fullmatch(stamp) else _written_time(stamp, zone)
    if isinstance(stamp, int | float):
        for per_second in (1, 10**3, 10**6, 10**9):
            if _EARLIEST_S * per_second <= stamp < _LATEST_S * per_second:
                return stamp / per_second
    raise ValueError("not a time")


def parse_until(text: str, now_s: int) -> int:
    """Returns the Unix time that an operator means. A time with no zone is this machine's."""
    text = " ".join(text.strip("[]\"' ").split())
    try:
        if text.lower() == "now":
            return now_s
        if (ago_s := _duration_s(text)) is not None:
            return int(parse_log_time(now_s - ago_s))
        if text and (match := _CLOCK.fullmatch(text)):
            return int(_recent_time(match[1], match[2], now_s))
        return int(parse_log_time(text, None))
    except ValueError:
        raise ValueError(
            f'cannot read "{text}"; write a time like "2025-03-09 14:30" or '
            '"2025-03-09T14:30+01:00", or how long ago, like "2h"'
        ) from None


def format_time(at_s: int) -> str:
    """Returns a Unix time in this machine's zone, with that zone's offset."""
    return datetime.fromtimestamp(at_s).astimezone().strftime("%Y-%m-%d %H:%M:%S %z")


def _written_time(text: str, zone: tzinfo | None) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        if match := _COMMON.fullmatch(text):
            day, name, year, clock = match.groups()
            month = _MONTHS.index(name.lower()) + 1
        elif match := _YEAR_FIRST.fullmatch(text):
            year, month, day, clock = match.groups()  # type: ignore[assignment]
        else:
            raise
        moment = datetime.combine(datetime(int(year), int(month), int(day)), _time_of_day(clock))
    try:
        return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    except OverflowError:
        raise ValueError("not a time") from None


def _time_of_day(text: str | None) -> time:
    text = re.sub(r" ?(UTC|GMT|Z)$", "Z", (text or "00:00").upper())
    text = re.sub(r" (?=[-+])", "", text)
    return time.fromisoformat(f"0{text}" if text[1:2] == ":" else text)


def _duration_s(text: str) -> float | None:
    text = text.lower().removeprefix("-").removesuffix(" ago")
    if not re.fullmatch(f"(?:{_AMOUNT})+", text):
        return None
    parts = re.findall(_AMOUNT, text)
    if not all(unit in _UNITS_S for _, unit in parts):
        return None
    return sum(float(number) * _UNITS_S[unit] for number, unit in parts)


def _recent_time(day: str | None, clock: str | None, now_s: int) -> float:
    """Returns a time of today or yesterday. With no `day`, it is the latest that has passed."""
    time_of_day = _time_of_day(clock)
    today = datetime.combine(datetime.fromtimestamp(now_s, time_of_day.tzinfo), time_of_day)
    is_yesterday = day.lower() == "yesterday" if day else today.timestamp() > now_s
    return (today - timedelta(days=is_yesterday)).timestamp()
