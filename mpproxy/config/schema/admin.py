"""The schema of the admin listener and of the fleet."""

import re
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Annotated
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator

from mpproxy.config.base import File, Findings, Section, default, under
from mpproxy.config.host_names import to_ascii, written_host
from mpproxy.config.listeners import ListenAddress
from mpproxy.config.schema.tls import CertificateFiles
from mpproxy.config.values import AS_TEXT, Endpoint, FilePath, KeyFile, Some, parsed, readable_by
from mpproxy.core.base.keys import derive
from mpproxy.pki.certificates import origin_context
from mpproxy.pki.credential_files import read_token, read_value


class Admin(Section):
    """The admin listener."""

    listen: Some[ListenAddress]
    """The daemon serves `/metrics`, `/healthz`, the API and the dashboard on these addresses, like
    `127.0.0.1:9090`."""
    token_file: Annotated[FilePath, readable_by(read_token)] | None = None
    """This file holds the admin token, which is needed to change anything, and to read from another
    machine. By default the token is derived from the daemon's secret, and `mpproxy token` prints
    it."""
    certificate: CertificateFiles | None = None
    """With a certificate, the admin listener serves HTTPS instead of HTTP."""

    def token(self, secret: bytes) -> str:
        """Returns the admin token: from `token_file`, or else derived from `secret`."""
        return read_token(self.token_file) if self.token_file else derive(secret, "admin").hex()

    def warnings(self) -> Findings:
        if not self.certificate and any(not ip_address(e.host).is_loopback for e in self.listen):
            yield ("admin", "listen"), "the token would cross the network in clear; add certificate"
        if self.certificate:
            yield from under(("admin", "certificate"), self.certificate.warnings())


class Access(File):
    """The settings of an mbox or a CHM that a command needs to reach its admin listener."""

    admin: Admin | None = None
    secret_file: KeyFile | None = None
    key_file: KeyFile | None = None

    @property
    def secret(self) -> bytes:
        key = self.secret_file or self.key_file
        return key.value if key else b""


@dataclass(frozen=True)
class RedisUrl:
    """A parsed Redis URL. Printing it hides the password."""

    place: Endpoint
    is_secure: bool
    database: int
    username: str | None
    password: str | None = field(repr=False)

    def __str__(self) -> str:
        hidden = "***@" if self.password else ""
        return f"redis{'s' * self.is_secure}://{hidden}{self.place}/{self.database}"


def _parse_redis(text: str) -> RedisUrl:
    """Parses a Redis URL. The error does not quote the text, which may hold a password."""
    try:
        url = urlsplit(text)
        if url.scheme not in ("redis", "rediss") or not url.hostname or url.query or url.fragment:
            raise ValueError
        host = url.hostname if url.hostname.isascii() else to_ascii(written_host(url))
        place = Endpoint(host, url.port or 6379)
        database = int(url.path.strip("/") or 0)
    except ValueError:
        raise ValueError(
            'cannot read it; write it like "redis://:PASSWORD@HOST:6379/0", or "rediss://" for TLS'
        ) from None
    user, password = (unquote(part) if part else None for part in (url.username, url.password))
    return RedisUrl(place, url.scheme == "rediss", database, user, password)


def _is_a_name(text: str) -> str:
    if not re.fullmatch(r"[\w.:@\[\]-]{1,100}", text, re.ASCII):
        raise ValueError("not a name; write up to 100 letters, digits and _.:@-")
    return text


class FleetSettings(Section):
    """How an mbox joins a fleet."""

    redis: Annotated[RedisUrl, parsed(_parse_redis), AS_TEXT]
    """The mboxes share state through this Redis or Valkey server, like
    `redis://:PASSWORD@198.51.100.9:6379/0`. Write `rediss://` for TLS."""
    password_file: Annotated[FilePath, readable_by(read_value)] | None = None
    """This file holds the Redis password, in place of one in the URL."""
    ca_file: Annotated[FilePath, readable_by(origin_context)] | None = None
    """Only the CAs in this PEM file are trusted to certify the Redis server. By default, the
    system's CAs are."""
    certificate: CertificateFiles | None = None
    """The mbox presents this client certificate to Redis. Over TLS, Redis requires one unless it
    has `tls-auth-clients no`."""
    name: Annotated[str, AfterValidator(_is_a_name)] | None = None
    """This name identifies the mbox in the fleet, and must be unique. By default it is the
    machine's host name with the mbox's first address."""
    prefix: Annotated[str, AfterValidator(_is_a_name)] = default("mpproxy")
    """The fleet's Redis keys begin with this prefix. Mboxes with a different prefix form a separate
    fleet."""
    coordinate: bool = True
    """If true, mboxes that share a bottleneck divide it together, so that a sender gets one share
    across all of them."""

    def conflicts(self) -> Findings:
        for name in ("ca_file", "certificate"):
            if getattr(self, name) and not self.redis.is_secure:
                yield ("fleet", name), "it is for TLS; begin the URL with rediss://"
