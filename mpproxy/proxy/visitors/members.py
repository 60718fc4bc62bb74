"""Knows one site's members, by the credentials for which the origin has vouched.

A credential is a login cookie that the origin set, a cookie that the mbox set when the origin sent
`X-Mpproxy-Member`, or the Authorization of such a request. The table maps its hash to a member.
"""

import hmac
import re
from collections.abc import Sequence

from mpproxy.auth.base64url import b64url_encode
from mpproxy.auth.visitor_keys import HashedCredential
from mpproxy.config.schema.site import Site
from mpproxy.core.base.keys import derive
from mpproxy.core.base.units import SECOND, U32
from mpproxy.core.senders.identity import Sender
from mpproxy.core.senders.regulars import RENEWAL_S
from mpproxy.core.senders.visitor_table import Visitor, VisitorTable
from mpproxy.http import cookies
from mpproxy.http.h1_parser import Request, ResponseHead, encode
from mpproxy.proxy.visitors.directory import Directory

HEADER = "X-Mpproxy-Member"
COOKIE_AGE_S = 365 * 86400  # The table, and not the cookie's age, decides when a membership ends.

_MOST_TRIED = 4  # Bounds the cookies that one request can make us look up.
# A login cookie does not say whose it is. So the logins from one address are at most this many
# members, or a bot could log in a thousand times and count as a thousand.
_MEMBERS_PER_ADDRESS = 8
_REPLACED_S = 60  # A cookie that has been replaced lasts this long, for requests under way.
_OURS = cookies.MEMBER.encode()


class Members:
    """Reads and writes the shared table."""

    def __init__(self, site: Site, secrets: Sequence[bytes], table: VisitorTable) -> None:
        self._lifetime_s = min(max(site.members.lifetime // SECOND, 1), U32 // 4)
        self.has_login_cookie = bool(site.members.cookie)
        self._directory = Directory(table, secrets, site.host)
        self._key = derive(secrets[0], f"member {site.host}")
        names = (re.escape(name).replace(r"\*", "[^=;]*") for name in site.members.cookie)
        self._login_name = re.compile(("|".join(names) or "(?!)").encode())

    def credentials_of(self, request: Request) -> list[HashedCredential]:
        may_have_one = self.has_login_cookie or cookies.values(request, cookies.MEMBER)
        named = [
            (name, value)
            for name, value in (cookies.pairs(request) if may_have_one else ())
            if name == _OURS or self._login_name.fullmatch(name)
        ][:_MOST_TRIED]
        if authorization := request.headers.get("Authorization"):
            named.append((b"", encode(authorization)))
        return [self._hashed(name, value) for name, value in named]

    def member_of(self, held: Sequence[HashedCredential], now_s: int) -> Visitor | None:
        """Returns the entry of the first credential that is known. Its `value` is the member."""
        for credential in held:
            if entry := self._directory.find(credential.keys, now_s):
                # An entry that ends sooner than this is of a cookie that has been replaced.
                is_lasting = entry.until_s - entry.seen_s > min(_REPLACED_S, self._lifetime_s - 2)
                if is_lasting and now_s - entry.seen_s >= min(RENEWAL_S, self._lifetime_s // 2):
                    self._put(credential, entry.value, entry.since_s, now_s)
                return entry
        return None

    def note_response(
        self, held: Sequence[HashedCredential], response: ResponseHead, address: Sender, now_s: int
    ) -> bytes | None:
        """Notes logins and logouts. Returns our cookie's new value, which is b"" to delete it."""
        vouched = response.headers.get(HEADER)
        logins, deleted = self._login_cookies(response, now_s)
        if vouched == "" or (not logins and any(each.name in deleted for each in held)):
            for credential in held:
                self._end(credential, now_s, now_s)
            return b"" if any(each.name == _OURS for each in held) else None
        if vouched:
            return self._vouch(encode(vouched), held, logins, now_s)
        for login in logins if response.status < 400 else ():
            if login not in held:  # An origin may send back whatever a client has made up.
                self._log_in(login, held, address, now_s)
        return None

    def _login_cookies(
        self, response: ResponseHead, now_s: int
    ) -> tuple[list[HashedCredential], set[bytes]]:
        """Returns the login cookies that the response sets, and the names of those it deletes."""
        lines = response.headers.getall("Set-Cookie", ())
        values = dict(cookies.set_by(encode(line), now_s) for line in lines)
        names = [name for name in values if self._login_name.fullmatch(name)]
        logins = [self._hashed(name, values[name]) for name in names if values[name]]
        return logins[:_MOST_TRIED], {name for name in names if not values[name]}

    def _vouch(
        self,
        name: bytes,
        held: Sequence[HashedCredential],
        logins: list[HashedCredential],
        now_s: int,
    ) -> bytes | None:
        """Ties our cookie and the client's own credentials to the member with this name."""
        member = self._directory.keys_of(b"member", name)[0] & U32
        value = b64url_encode(b"\x01" + hmac.digest(self._key, name, "sha256")[:16])
        ours = self._hashed(_OURS, value)
        for credential in (ours, *logins, *(each for each in held if each.name != _OURS)):
            entry = self._directory.find(credential.keys, now_s)
            if not entry or entry.value != member:
                self._put(credential, member, entry.since_s if entry else now_s, now_s)
        return None if ours in held else value

    def _log_in(
        self, login: HashedCredential, held: Sequence[HashedCredential], address: Sender, now_s: int
    ) -> None:
        """Some applications replace the cookie in every response. The member stays the same."""
        place = bytes((login.keys[0] % _MEMBERS_PER_ADDRESS, address.kind)) + address.key
        member, since_s = self._directory.keys_of(b"login", place)[0] & U32, now_s
        for old in held:
            if old.name == login.name and (entry := self._directory.find(old.keys, now_s)):
                member, since_s = entry.value, entry.since_s
                self._end(old, now_s + _REPLACED_S, now_s)
        self._put(login, member, since_s, now_s)

    def _put(self, credential: HashedCredential, member: int, since_s: int, now_s: int) -> None:
        entry = Visitor(credential.keys[0], since_s, now_s, now_s + self._lifetime_s, member)
        self._directory.table.put(entry, now_s)

    def _end(self, credential: HashedCredential, until_s: int, now_s: int) -> None:
        table = self._directory.table
        for key in credential.keys:
            if (entry := table.find(key, now_s)) and entry.until_s > until_s:
                table.put(entry._replace(seen_s=now_s, until_s=until_s), now_s)

    def _hashed(self, name: bytes, value: bytes) -> HashedCredential:
        return HashedCredential(name, self._directory.keys_of(b"credential", name + b"=" + value))
