import time

import pytest

from mpproxy.access_logs.times import parse_until
from tests.support.log_lines import DAY, NOW

MIDNIGHT = NOW - (17 * 3600 + 400)


@pytest.fixture(autouse=True)
def two_hours_east():
    """NOW is 2025-06-15 17:06:40 here."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "EET-2")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2025-06-15T15:06:40Z", NOW),
        ("2025-06-15 15:06:40 UTC", NOW),
        ("2025-06-15 17:06:40 +0200", NOW),
        ("2025-06-15 17:06:40", NOW),
        ("2025/06/15 17:06:40.123", NOW),
        ("2025-6-15 9:00", MIDNIGHT + 9 * 3600),
        ("2025-06-15", MIDNIGHT),
        ("[15/Jun/2025:10:06:40 -0500]", NOW),
        ("15/jun/2025", MIDNIGHT),
        (f"{NOW}.5", NOW),
        ("now", NOW),
        ("2h", NOW - 7200),
        ("1h30m", NOW - 5400),
        ("3 days ago", NOW - 3 * DAY),
        ("17:00", NOW - 400),
        ("15:00 UTC", NOW - 400),
        ("23:00", MIDNIGHT - 3600),
        ("yesterday", MIDNIGHT - DAY),
        ("yesterday 1:00", MIDNIGHT - DAY + 3600),
    ],
)
def test_a_time_is_read_as_an_operator_means_it(text, expected):
    assert parse_until(text, NOW) == expected


@pytest.mark.parametrize(
    "text", ["", "2", "01/02/2025", "2025-13-01", "2 months", "25:00", "9:00 EST", "99999w"]
)
def test_an_unclear_time_is_refused_with_examples(text):
    with pytest.raises(ValueError, match='like "2h"'):
        parse_until(text, NOW)
