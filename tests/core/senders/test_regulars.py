from mpproxy.core.senders.regulars import REGULAR_LIFE_S, RENEWAL_S, after_service
from mpproxy.core.senders.visitor_table import NOT_YET

START, DAY = 1_800_000_000, 86400


def test_a_regular_is_renewed_rarely_and_keeps_its_age():
    first = after_service(7, None, START, is_calm=True)
    assert after_service(7, first, START + RENEWAL_S - 1, is_calm=True) is None
    later = after_service(7, first, START + DAY, is_calm=False)
    assert (later.since_s, later.until_s) == (START, START + DAY + REGULAR_LIFE_S)


def test_in_a_long_flood_it_takes_three_separate_visits():
    entry, ages = None, []
    for after_s in (0, 60, 600, DAY, DAY + 60, 2 * DAY):
        entry = after_service(7, entry, START + after_s, is_calm=False) or entry
        ages.append(entry.since_s)
    assert ages == [NOT_YET] * 5 + [START + 2 * DAY]
