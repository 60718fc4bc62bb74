"""Knows one site's members, by the credentials for which the origin has vouched.

A credential is a login cookie that the origin set, a cookie that the mbox set when the origin sent
`X-Mpproxy-Member`, or the Authorization of such a request. The table maps its hash to a member.
"""

import hmac
import re
from collections.abc import Sequence
from secrets import randbits
from urllib.parse import unquote_to_bytes

from mpproxy.auth.base64url import b64url_encode
from mpproxy.auth.visitor_keys import HashedCredential
from mpproxy.config.schema.site import Site
from mpproxy.core.base.keys import derive
from mpproxy.core.base.units import SECOND, U32
from mpproxy.core.senders.identity import Sender
from mpproxy.core.senders.regulars import RENEWAL_S
from mpproxy.core.senders.visitor_table import Visitor, VisitorTable
from mpproxy.gate.gate import Allow
from mpproxy.http import cookies
from mpproxy.http.messages import Request, ResponseHead, encode
from mpproxy.proxy.visitors.directory import Directory

HEADER = "X-Mpproxy-Member"
COOKIE_AGE_S = 365 * 86400  # The table, and not the cookie's age, decides when a membership ends.

_MOST_TRIED = 4  # Bounds the cookies that one request can make us look up.
# A login cookie does not say whose it is. So the logins from one address are at most this many
# members, or a bot could log in a thousand times and count as a thousand.
_MEMBERS_PER_ADDRESS = 8
_REPLACED_S = 60  # A cookie that has been replaced lasts this long, for requests under way.
_OURS, _ANY_OF_OURS = cookies.MEMBER.encode(), (b"mpproxy", b"__Host-mpproxy")
_AUTHORIZATION = b""  # As a credential's name. No cookie has it.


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
        may_have_one = self.has_login_cookie or request.headers.cookie_values(cookies.MEMBER)
        named = [
            (name, value)
            for name, value in (cookies.pairs(request) if may_have_one else ())
            if name == _OURS or self._login_name.fullmatch(name)
        ][:_MOST_TRIED]
        if authorization := request.headers.get("Authorization"):
            named.append((_AUTHORIZATION, encode(authorization)))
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
        self, request: Request, decision: Allow, response: ResponseHead, now_s: int
    ) -> bytes | None:
        """Notes logins and logouts. Returns our cookie's new value, which is b"" to delete it."""
        held, vouched = decision.credentials, response.headers.get(HEADER)
        changed = self._login_cookies(response, now_s)
        is_deleted = any(each.name in changed for each in held) and not any(changed.values())
        if vouched == "" or is_deleted:
            return self._log_out(held, now_s)
        # An origin may send back whatever a client has made up.
        sent = cookies.pairs(request)
        echoes = {_decoded(value) for _, value in sent}
        new = [
            (n, value) for n, value in changed.items() if value and _decoded(value) not in echoes
        ]
        logins = [self._hashed(name, value) for name, value in new[:_MOST_TRIED]]
        authorization = [each for each in held if each.name == _AUTHORIZATION]
        if vouched:
            # Beside a cookie, an Authorization may be one that everybody sends, or any junk.
            has_cookies = any(name and not name.startswith(_ANY_OF_OURS) for name, _ in sent)
            return self._vouch(
                encode(vouched), held, logins if has_cookies else logins + authorization, now_s
            )
        if response.status == 401:
            for credential in authorization:
                self._end(credential, now_s, now_s)
        elif response.status < 400:
            for login in logins:
                self._log_in(login, held, decision.client.sender, now_s)
        return None

    def _login_cookies(self, response: ResponseHead, now_s: int) -> dict[bytes, bytes]:
        """Returns the login cookies that the response sets. One that it deletes has no value."""
        lines = response.headers.getall("Set-Cookie", ())
        values = dict(cookies.set_by(encode(line), now_s) for line in lines)
        return {name: value for name, value in values.items() if self._login_name.fullmatch(name)}

    def _vouch(
        self,
        name: bytes,
        held: Sequence[HashedCredential],
        new: list[HashedCredential],
        now_s: int,
    ) -> bytes | None:
        """Ties the client's credentials to the member with this name. Returns any new cookie."""
        find = self._directory.find
        member = self._directory.keys_of(b"member", name)[0] & U32
        logins = [each for each in held if each.name not in (_OURS, _AUTHORIZATION)]
        for credential in (*new, *(each for each in logins if find(each.keys, now_s))):
            entry = find(credential.keys, now_s)
            if not entry or entry.value != member:
                self._put(credential, member, entry.since_s if entry else now_s, now_s)
        ours = (find(each.keys, now_s) for each in held if each.name == _OURS)
        if any(entry and entry.value == member for entry in ours):
            return None
        return self._cookie_for(name, member, now_s)

    def _cookie_for(self, name: bytes, member: int, now_s: int) -> bytes:
        """All of a member's clients get one value, until a logout makes every copy worthless."""
        nonce_key = self._nonce_key(member)
        if not (entry := self._directory.find(nonce_key.keys, now_s)):
            entry = self._put(nonce_key, randbits(32), now_s, now_s)
        mac = hmac.digest(self._key, entry.value.to_bytes(4) + name, "sha256")
        value = b64url_encode(b"\x01" + mac[:16])
        if not self._directory.find((ours := self._hashed(_OURS, value)).keys, now_s):
            self._put(ours, member, entry.since_s, now_s)
        return value

    def _log_out(self, held: Sequence[HashedCredential], now_s: int) -> bytes | None:
        for credential in held:
            if credential.name == _OURS and (entry := self._directory.find(credential.keys, now_s)):
                self._end(self._nonce_key(entry.value), now_s, now_s)
            self._end(credential, now_s, now_s)
        return b"" if any(each.name == _OURS for each in held) else None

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

    def _put(self, credential: HashedCredential, value: int, since_s: int, now_s: int) -> Visitor:
        entry = Visitor(credential.keys[0], since_s, now_s, now_s + self._lifetime_s, value)
        self._directory.table.put(entry, now_s, evicts_repeats=True)
        return entry

    def _end(self, credential: HashedCredential, until_s: int, now_s: int) -> None:
        table = self._directory.table
        for key in credential.keys:
            if (entry := table.find(key, now_s)) and entry.until_s > until_s:
                table.put(entry._replace(seen_s=now_s, until_s=until_s), now_s)

    def _hashed(self, name: bytes, value: bytes) -> HashedCredential:
        return HashedCredential(name, self._directory.keys_of(b"credential", name + b"=" + value))

    def _nonce_key(self, member: int) -> HashedCredential:
        """Its entry has the random number that goes into the member's cookie."""
        return HashedCredential(b"", self._directory.keys_of(b"nonce", member.to_bytes(4)))


def _decoded(value: bytes) -> bytes:
    return unquote_to_bytes(value.strip(b'"')).replace(b"+", b" ")
