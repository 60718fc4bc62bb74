"""What keeps scripts and forms working when our redirect leads to another host. No I/O."""

from mpproxy.auth.tokens import Tokens
from mpproxy.config.schema.site import Site
from mpproxy.gate.token_carriers import unmarked
from mpproxy.http import cookies
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.h1_parser import Request, encode
from mpproxy.http.replies import Reply, redirect
from mpproxy.http.virtual_hosts import HostMatch, VirtualHosts

_VOUCHER_S = 30
_ALLOWED = b"Access-Control-Allow-Origin: %b\r\nAccess-Control-Allow-Credentials: true\r\n"


def cors_redirect(request: Request, location: bytes, fields: bytes = b"") -> Reply:
    """A redirect that a script may follow. Whether it may read the page is still for the origin."""
    if origin := request.headers.get("Origin"):
        fields += _ALLOWED % encode(origin)
    return redirect(request.method, location, fields)


class OriginVouchers:
    """A browser that follows a redirect to another host says `Origin: null`, which fails an
    origin's CSRF check. So where the form was the site's own, our redirect vouches for that in a
    short-lived cookie, which a browser does not send on another site's behalf.
    """

    def __init__(self, site: Site, tokens: Tokens, names: VirtualHosts) -> None:
        self._host, self._tokens, self._names = site.host, tokens, names
        self._domain = f"Domain={site.host}; " if site.redirect.carrier == "host" else ""

    def field(self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int) -> bytes:
        origin = request.headers.get("Origin")
        if not origin or self._names.for_origin(encode(origin), vhost) != _own(vhost, client):
            return b""
        voucher = self._tokens.issue(self._scope(request), client.sender, now_s, _VOUCHER_S)
        return (
            f"Set-Cookie: {cookies.VOUCHER}={voucher}; {self._domain}Path=/; "
            f"Max-Age={_VOUCHER_S}; HttpOnly; SameSite=Strict\r\n"
        ).encode()

    def redeem(self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int) -> None:
        for voucher in cookies.values(request, cookies.VOUCHER):
            if self._tokens.expiry_s(voucher, self._scope(request), client.sender) > now_s:
                restored = {b"origin": _own(vhost, client), b"sec-fetch-site": b"same-origin"}
                request.fields = tuple((n, restored.get(n.lower(), v)) for n, v in request.fields)

    def _scope(self, request: Request) -> str:
        """What a voucher is for. No site has a space in its name, so it cannot pass as a token."""
        return f"{self._host} origin {unmarked(request.target)[:256].hex()}"


def _own(vhost: HostMatch, client: ClientInfo) -> bytes:
    return b"%b://%b" % (client.scheme, vhost.authority)
