"""When a visitor becomes a regular, and for how long it stays one."""

from mpproxy.core.senders.visitor_table import NOT_YET, Visitor

_DAY_S = 86400
#: A regular is forgotten this long after it was last served.
REGULAR_LIFE_S = 30 * _DAY_S
#: A regular's entry is renewed at most this often, since each change is saved and shared.
RENEWAL_S = 3600
# A scrape can last for weeks. Someone who first comes during one becomes a regular after this many
# visits, with at least the gap between any two, and no longer than the life.
_VISITS, _VISIT_GAP_S, _CANDIDATE_LIFE_S = 3, 2 * 3600, 7 * _DAY_S


def after_service(key: int, known: Visitor | None, now_s: int, is_calm: bool) -> Visitor | None:
    """Returns the new entry of a visitor who has just been served, or None if it stays as it is.

    Unless the site is calm, the caller must have seen the visitor behave as people do there.
    """
    if known and known.since_s != NOT_YET:
        is_due = now_s - known.seen_s >= RENEWAL_S
        return Visitor(key, known.since_s, now_s, now_s + REGULAR_LIFE_S) if is_due else None
    visits = 1 + (known.value if known else 0)
    if not is_calm and known and now_s - known.seen_s < _VISIT_GAP_S:
        return None
    if is_calm or visits >= _VISITS:
        return Visitor(key, now_s, now_s, now_s + REGULAR_LIFE_S)
    return Visitor(key, NOT_YET, now_s, now_s + _CANDIDATE_LIFE_S, visits)
