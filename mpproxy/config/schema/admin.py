"""The schema of the admin listener and of the fleet."""

import re
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Annotated
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator

from mpproxy.config.base import File, Findings, Section, default
from mpproxy.config.listeners import ListenAddress
from mpproxy.config.schema.tls import CertificateFiles
from mpproxy.config.values import AS_TEXT, Endpoint, FilePath, KeyFile, Some, parsed, readable_by
from mpproxy.core.base.keys import derive
from mpproxy.pki.certificates import origin_context
from mpproxy.pki.credential_files import read_token, read_value


class Admin(Section):
    listen: Some[ListenAddress]
    """Addresses for `/metrics`, `/healthz`, the API and the dashboard, like `127.0.0.1:9090`."""
    token_file: Annotated[FilePath, readable_by(read_token)] | None = None
    """What changes need, and reading from another machine. By default it is derived from the
    secret, and `mpproxy token` prints it."""
    certificate: CertificateFiles | None = None
    """Makes it HTTPS."""

    def token(self, secret: bytes) -> str:
        return read_token(self.token_file) if self.token_file else derive(secret, "admin").hex()

    def warnings(self) -> Findings:
        if not self.certificate and any(not ip_address(e.host).is_loopback for e in self.listen):
            yield ("admin", "listen"), "the token would cross the network in clear; add certificate"


class Access(File):
    """What the commands need of an mbox's file, or of a CHM's."""

    admin: Admin | None = None
    secret_file: KeyFile | None = None
    key_file: KeyFile | None = None

    @property
    def secret(self) -> bytes:
        key = self.secret_file or self.key_file
        return key.value if key else b""


@dataclass(frozen=True)
class RedisUrl:
    place: Endpoint
    is_secure: bool
    database: int
    username: str | None
    password: str | None = field(repr=False)

    def __str__(self) -> str:
        hidden = "***@" if self.password else ""
        return f"redis{'s' * self.is_secure}://{hidden}{self.place}/{self.database}"


def _parse_redis(text: str) -> RedisUrl:
    """Its errors leave the text out, since that may hold a password."""
    try:
        url = urlsplit(text)
        if url.scheme not in ("redis", "rediss") or not url.hostname or url.query or url.fragment:
            raise ValueError
        place, database = Endpoint(url.hostname, url.port or 6379), int(url.path.strip("/") or 0)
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
    redis: Annotated[RedisUrl, parsed(_parse_redis), AS_TEXT]
    """Redis or Valkey, like `redis://:PASSWORD@198.51.100.9:6379/0`. `rediss://` is TLS."""
    password_file: Annotated[FilePath, readable_by(read_value)] | None = None
    """In place of a password in the URL."""
    ca_file: Annotated[FilePath, readable_by(origin_context)] | None = None
    """The authorities that may certify it. By default, the system's."""
    name: Annotated[str, AfterValidator(_is_a_name)] | None = None
    """This mbox's, unlike any other's. By default the machine's, and the first port."""
    prefix: Annotated[str, AfterValidator(_is_a_name)] = default("mpproxy")
    """Of its keys. Mboxes with another are another fleet."""
    coordinate: bool = True
    """Whether mboxes that share a bottleneck divide it as one."""

    def conflicts(self) -> Findings:
        if self.ca_file and not self.redis.is_secure:
            yield ("fleet", "ca_file"), "it is for TLS; begin the URL with rediss://"
