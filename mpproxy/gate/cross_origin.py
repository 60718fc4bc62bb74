"""Keeps scripts and forms working when our redirect leads to another host. No I/O."""

from mpproxy.auth.tokens import Tokens
from mpproxy.config.schema.site import Site
from mpproxy.gate.token_carriers import unmarked
from mpproxy.http import cookies
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.codec import Headers
from mpproxy.http.messages import Request, encode
from mpproxy.http.replies import Reply, redirect
from mpproxy.http.virtual_hosts import HostMatch, VirtualHosts

_VOUCHER_S = 30  # A voucher's lifetime.
_ALLOWED = b"Access-Control-Allow-Origin: %b\r\nAccess-Control-Allow-Credentials: true\r\n"


def cors_redirect(
    request: Request, location: bytes, fields: bytes = b"", *, is_permanent: bool = False
) -> Reply:
    """Returns a redirect with the CORS fields that let a script follow it.

    The origin's own CORS fields still decide whether the script may read the final response.
    """
    return redirect(
        request.method, location, fields + cors_fields(request), is_permanent=is_permanent
    )


def cors_fields(request: Request) -> bytes:
    """Returns the header lines that let the script which made this request read our own reply."""
    origin = request.headers.get("Origin")
    return _ALLOWED % encode(origin) if origin else b""


class OriginVouchers:
    """Restores the Origin field of a same-origin request that we redirected to another host.

    After such a redirect a browser sends `Origin: null`, which fails an origin's CSRF check. So if
    the request came from the site's own page, our redirect records that in a voucher: a short-lived
    SameSite cookie, which a browser does not send on another site's behalf.
    """

    def __init__(self, site: Site, tokens: Tokens, hosts: VirtualHosts) -> None:
        self._host = site.host
        self._tokens = tokens
        self._hosts = hosts
        self._domain = f"Domain={site.host}; " if site.redirect.carrier == "host" else ""

    def field(self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int) -> bytes:
        """Returns a voucher's Set-Cookie line, or b"" if the request's Origin is not the site."""
        origin = request.headers.get("Origin")
        if not origin or self._hosts.for_origin(encode(origin), vhost) != _site_origin(
            vhost, client
        ):
            return b""
        voucher = self._tokens.issue(self._scope(request), client.sender, now_s, _VOUCHER_S)
        return (
            f"Set-Cookie: {cookies.VOUCHER}={voucher}; {self._domain}Path=/; "
            f"Max-Age={_VOUCHER_S}; HttpOnly; SameSite=Strict\r\n"
        ).encode()

    def redeem(self, request: Request, vhost: HostMatch, client: ClientInfo, now_s: int) -> None:
        """Restores the request's Origin and Sec-Fetch-Site fields, if it has a valid voucher."""
        for voucher in request.headers.cookie_values(cookies.VOUCHER):
            if self._tokens.expiry_s(voucher, self._scope(request), client.sender) > now_s:
                restored = {
                    b"origin": _site_origin(vhost, client),
                    b"sec-fetch-site": b"same-origin",
                }
                pairs = [
                    (name, restored.get(name.lower(), value)) for name, value in request.fields
                ]
                request.headers = Headers.unchecked(pairs)

    def _scope(self, request: Request) -> str:
        """Returns what a voucher is bound to: the site, and the request's target.

        A voucher is signed as a token is. No site has a space in its name, so a voucher cannot pass
        as a token.
        """
        return f"{self._host} origin {unmarked(request.target)[:256].hex()}"


def _site_origin(vhost: HostMatch, client: ClientInfo) -> bytes:
    return b"%b://%b" % (client.scheme, vhost.authority)
