"""Follows each sender's visit: tells its pages from their assets, and notes when it is let in.

A page is any request that is not an asset. An asset is a cheap request that closely follows a page
of another class. Headers play no part, since a bot can send any.
"""

from mpproxy.core.requests.habits import Habits
from mpproxy.core.requests.usage import QueuedRequest
from mpproxy.core.senders.ranks import Rank
from mpproxy.core.senders.table import VisitRow

_ASSETS_S = 5.0  # A page's assets begin within this time of its answer, on a slow network too.
_ASSET_GAP_S = 1.0  # After that, they may go on while each follows the last answer this closely.
_LONGEST_PAGE_S = 30.0
_PROMPT_S = 0.5  # A request that follows an answer this closely was no person's click.
_KEPT = 0.9  # With each page, this much is kept of the highest prices in a sender's row.
#: A visit ends after this long with no request. It also ends after the longer time in any case, so
#: that bots which browse like people cannot keep the newcomers out for good.
VISIT_IDLE_S, LONGEST_VISIT_S = 300.0, 900.0


def note_arrival(request: QueuedRequest, habits: Habits, now: float) -> None:
    """Decides whether a request is an asset, and which rank its sender has."""
    usage = request.usage
    visit = usage.visit
    rank, visit.since = usage.standing
    if rank is Rank.NEWCOMER and is_visiting(visit, now):
        rank = Rank.VISIT
    request.rank = usage.ranks[usage.index] = rank
    if request.class_id != visit.page_class and (gap_s := now - visit.answered_at) < _ASSETS_S:
        price_s = request.price_s
        age_s = now - visit.page_at
        if gap_s < _PROMPT_S and price_s > visit.asset_s:
            visit.asset_s = price_s
        is_soon = age_s < _ASSETS_S or (gap_s < _ASSET_GAP_S and age_s < _LONGEST_PAGE_S)
        request.is_asset = is_soon and price_s <= _dearest_asset_s(visit, habits)


def note_start(request: QueuedRequest, now: float) -> None:
    """A browser asks for assets as soon as a page's first lines come, so they may follow now."""
    if not request.is_asset:
        visit = request.usage.visit
        visit.page_class = request.class_id
        visit.page_at = visit.answered_at = now
        visit.is_promoted = request.is_promoted
        visit.line_since = visit.due_at = 0


def note_answer(request: QueuedRequest, habits: Habits, held_s: float, now: float) -> None:
    """A visit begins once its sender has done what this site's visitors do with a page."""
    visit = request.usage.visit
    if request.is_asset and not request.price_s and held_s > 2 * _dearest_asset_s(visit, habits):
        request.usage.assets -= request.charged_s  # Its class was unknown, and it was no asset.
        return
    if not request.is_asset:
        visit.page_at = now
        visit.page_s = max(request.price_s or held_s, _KEPT * visit.page_s)
        visit.asset_s *= _KEPT
    is_person = request.is_asset or visit.has_ticket or not habits.has_assets
    if is_person and not is_visiting(visit, now):
        visit.began_at = now
        visit.has_ticket = False
    visit.answered_at = now


def is_visiting(visit: VisitRow, now: float) -> bool:
    began_at = visit.began_at
    is_recent = now - began_at < LONGEST_VISIT_S and now - visit.answered_at < VISIT_IDLE_S
    return bool(began_at and is_recent)


def _dearest_asset_s(visit: VisitRow, habits: Habits) -> float:
    return float(max(habits.asset_price_s, visit.page_s / 4))
