"""Decides whether a request goes to the origin, and as whom. No I/O."""

import re
from dataclasses import dataclass

from mpproxy.auth.tokens import Tokens
from mpproxy.config.mbox import MboxConfig, Site
from mpproxy.core.senders import Sender
from mpproxy.core.units import SECOND
from mpproxy.front.heads import Request
from mpproxy.front.replies import Reply, page, redirect

_AUTHORITY = re.compile(r"([a-z0-9_.-]{1,253}?)\.?(:[0-9]{1,5})?:?")
_TOKEN_LABEL = re.compile(
    r"[a-z0-9]{24,}"
)  # Wider than a token, so that a damaged one is replaced.


@dataclass(slots=True)
class Client:
    address: str
    sender: Sender
    scheme: bytes = b"http"


@dataclass(slots=True)
class Pass:
    """Leave to go to the origin."""

    number: int
    site: Site
    authority: bytes  # The site's name, with the port that the client used.


class Gate:
    def __init__(self, config: MboxConfig) -> None:
        self._sites = {site.host: (number, site) for number, site in enumerate(config.sites)}
        self._tokens = Tokens([config.secret_file.value])

    def judge(self, request: Request, client: Client, now_s: int) -> Pass | Reply:
        if not (match := _AUTHORITY.fullmatch(request.authority.lower())):
            return page(421)
        token, name, port = "", match[1], match[2] or ""
        if name not in self._sites:
            token, _, name = name.partition(".")
            if name not in self._sites or not _TOKEN_LABEL.fullmatch(token):
                return page(421)
        number, site = self._sites[name]
        if self._tokens.expiry_s(token, site.host, client.sender) > now_s:
            return Pass(number, site, (name + port).encode())
        token = self._tokens.issue(
            site.host, client.sender, now_s, site.redirect.lifetime // SECOND
        )
        path = request.target if request.target != b"*" else b"/"
        return redirect(
            request.method, b"%b://%b%b" % (client.scheme, f"{token}.{name}{port}".encode(), path)
        )
