"""Fits the mbox's error pages to one site and one visitor.

A flood is mostly refusals. So a page is prepared once, and only its values are put in here.
"""

import html
import re
import socket
import time
from collections.abc import Mapping
from functools import lru_cache

from mpproxy.config.page_files import PageFile
from mpproxy.core.senders.blocklist import FOREVER_S
from mpproxy.http.auto_retry import PASSING_STATUSES, with_retry
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.messages import Request
from mpproxy.http.replies import ERROR_PAGES, HTML, Reply, page_of, retrying_page
from mpproxy.http.virtual_hosts import HostMatch

_EMAIL_ADDRESS = re.compile(r"(?:mailto:)?([\w.+-]+@[\w.-]+)")
_WEB_ADDRESS = re.compile(r"https?://\S+")
_BLOCK_PAGE = page_of(
    "blocked",
    more="<p>Your network address is <strong>%b</strong>. The block ends %b.</p>\n"
    "<p>If this is a mistake, please tell the site's owner, and quote that address.</p>\n%b",
)


def block_page(request: Request, vhost: HostMatch, client: ClientInfo, end_s: int) -> Reply:
    """`end_s` is the Unix time at which the block ends, or `FOREVER_S`."""
    site = vhost.site
    if not (site.pages.blocked and request.is_navigation):
        return _usual_block_page(client.packed, end_s, site.contact)
    own = {"block_ends": _in_words(end_s), "message": ERROR_PAGES["blocked"][1]}
    return Reply(
        403, "blocked", HTML, filled(site.pages.blocked, vhost, client, 403, "blocked", own)
    )


@lru_cache(1024)
def _usual_block_page(packed: bytes, end_s: int, contact: str | None) -> Reply:
    values = _address_of(packed).encode(), _in_words(end_s).encode(), _contact_line(contact)
    return Reply(403, "blocked", HTML, _BLOCK_PAGE % values)


def for_browser(reply: Reply, request: Request, vhost: HostMatch, client: ClientInfo) -> Reply:
    """Swaps in the site's own page if it has one, and has a GET try again if that may help.

    `reply` must be a plain error page, which is one with a `message`.
    """
    pages = vhost.site.pages
    will_pass = reply.status in PASSING_STATUSES
    will_retry = will_pass and request.method == "GET"
    if page := pages.unavailable if will_pass else pages.refused:
        body = filled(page, vhost, client, reply.status, reply.reason, {"message": reply.message})
    else:
        body = retrying_page(reply.reason) if will_retry else reply.body
    reply = Reply(reply.status, reply.reason, reply.fields, body, reply.cause)
    return with_retry(reply, request.target) if will_retry else reply


def filled(
    page: PageFile,
    vhost: HostMatch,
    client: ClientInfo,
    status: int,
    reason: str,
    own_values: Mapping[str, str],
) -> bytes:
    """Returns an operator's page, with each placeholder's value as escaped text."""
    values = {
        "client": _address_of(client.packed),
        "host": vhost.host,
        "status": str(status),
        "reason": reason,
        "contact": vhost.site.contact or "",
        **own_values,
    }
    parts = [page.pieces[0]]
    for name, piece in zip(page.names, page.pieces[1:], strict=True):
        parts += _escaped(values[name]), piece
    return b"".join(parts)


@lru_cache(1024)
def _escaped(text: str) -> bytes:
    return html.escape(text).encode()


def _address_of(packed: bytes) -> str:
    """This is several times quicker than `str` of an address."""
    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)


@lru_cache(1024)
def _in_words(end_s: int) -> str:
    if end_s >= FOREVER_S:
        return "when the site's owner lifts it"
    # Rounded up, so that a visitor who comes back at that minute gets in.
    return time.strftime("at %H:%M UTC on %-d %B %Y", time.gmtime(end_s + 59))


@lru_cache(1024)
def _contact_line(contact: str | None) -> bytes:
    return b"<p>Contact: %b</p>\n" % _linked(contact) if contact else b""


def _linked(contact: str) -> bytes:
    if found := _EMAIL_ADDRESS.fullmatch(contact):
        return b'<a href="mailto:%b">%b</a>' % (_escaped(found[1]), _escaped(found[1]))
    if _WEB_ADDRESS.fullmatch(contact):
        return b'<a href="%b">%b</a>' % (_escaped(contact), _escaped(contact))
    return _escaped(contact)
