"""Shows which rank a real mbox gives to a request."""

from mpproxy.core.senders.ranks import Rank
from tests.support.mbox import HOME, SITE

NAVIGATION = "Accept: text/html"


def admitted(mbox):
    return {
        str(r): mbox.metric("rank_requests_total", rank=str(r), result="admitted") for r in Rank
    }


def rank_of(mbox, source=HOME, jar=None, fields=(), target="/"):
    """Asks for a page, following redirects and keeping cookies in `jar`."""
    before = admitted(mbox)
    mbox.follow(SITE, target, (source,) * 5, {} if jar is None else jar, fields)
    (rank,) = [name for name, count in admitted(mbox).items() if count > before[name]]
    return rank


def our_cookies(answer):
    return [line for line in answer.all("Set-Cookie") if line.startswith("mpproxy-")]
