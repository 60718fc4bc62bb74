"""Shows which rank a real mbox gives to a request."""

from mpproxy.core.senders.ranks import Rank
from tests.support.admin import metric
from tests.support.mbox import HOME, SITE

NAVIGATION = "Accept: text/html"


def admitted(mbox):
    name = "rank_requests_total"
    lines = mbox.admin("/metrics").body.decode().splitlines()
    text = "\n".join(line for line in lines if name in line)  # Parsing the rest is slow.
    return {str(rank): metric(text, name, rank=str(rank), result="admitted") for rank in Rank}


def rank_of(mbox, source=HOME, jar=None, fields=(), target="/"):
    """Asks for a page, following redirects and keeping cookies in `jar`."""
    before = admitted(mbox)
    mbox.follow(SITE, target, (source,) * 5, {} if jar is None else jar, fields)
    (rank,) = [name for name, count in admitted(mbox).items() if count > before[name]]
    return rank


def our_cookies(answer):
    return [line for line in answer.all("Set-Cookie") if line.startswith("mpproxy-")]
