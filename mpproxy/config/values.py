"""The types of value that settings take. Each parser's ValueError says what to write instead."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Annotated, Any, TypeVar
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
)

from mpproxy.config.host_names import to_ascii, written_host
from mpproxy.core.base.addresses import Address, Network, unmapped
from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.wire import ip
from mpproxy.pki.credential_files import read_secret

_T = TypeVar("_T")
_TIME_UNITS = {"d": 86400 * SECOND, "h": 3600 * SECOND, "m": 60 * SECOND, "s": SECOND, "ms": MS}
_SIZE_UNITS = {"mb": 1 << 20, "kb": 1 << 10, "b": 1, "mib": 1 << 20, "kib": 1 << 10}
_LABEL = re.compile(r"[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9])?")
USUAL_PORTS = {"http": 80, "https": 443}
_LONGEST_SOCKET_PATH = 107  # The size of `sun_path`, less its terminator: unix(7).
_PROTOCOLS = {"tcp": ip.TCP, "udp": ip.UDP}


@dataclass(frozen=True, slots=True)
class Endpoint:
    """A host, which is a name or an IP address, and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Origin:
    """A URL with no path: a scheme, a host and a port. A Unix socket has its path as its host."""

    scheme: str
    endpoint: Endpoint

    def __str__(self) -> str:
        return f"unix:{self.socket}" if self.socket else f"{self.scheme}://{self.endpoint}"

    @property
    def socket(self) -> str | None:
        """The path of the Unix socket, if this is one."""
        return self.endpoint.host if self.scheme == "unix" else None

    @property
    def for_browsers(self) -> bytes:
        """The URL as a browser writes it, without the scheme's default port."""
        return str(self).removesuffix(f":{USUAL_PORTS[self.scheme]}").encode()


@dataclass(frozen=True, slots=True)
class Service:
    """A transport protocol and a port, like tcp/80."""

    name: str
    port: int

    @property
    def protocol(self) -> int:
        """The IP protocol number."""
        return _PROTOCOLS[self.name]

    def __str__(self) -> str:
        return f"{self.name}/{self.port}"


@dataclass(frozen=True, slots=True)
class Secret:
    """A key, and the file that it was read from, if any. Printing it never shows the key."""

    path: Path | None
    value: bytes = field(repr=False)

    def __str__(self) -> str:
        return str(self.path)


def quantity(text: str, units: dict[str, int], example: str) -> int:
    """Parses a positive number with a unit. `example` has two units to suggest in an error."""
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?)\s*([a-z]*)", text.lower())
    if match and not match[2]:
        first, second = example.split()
        raise ValueError(f'{text} needs a unit; write "{text}{first}" or "{text}{second}"')
    if not match or match[2] not in units:
        raise ValueError(f'cannot read "{text}"; write a number and one of {", ".join(units)}')
    if (value := round(float(match[1]) * units[match[2]])) <= 0:
        raise ValueError(f'"{text}" is nothing; write more than zero')
    return value


def parse_duration(text: str) -> int:
    """Parses a duration like "30s" into nanoseconds."""
    if (duration_ns := quantity(text, _TIME_UNITS, "s ms")) > 366 * _TIME_UNITS["d"]:
        raise ValueError(f'"{text}" is too long; write at most "366d"')
    return duration_ns


def format_duration(duration_ns: int) -> str:
    unit = next((u for u, ns in _TIME_UNITS.items() if duration_ns % ns == 0), None)
    return f"{duration_ns // _TIME_UNITS[unit]}{unit}" if unit else f"{duration_ns / MS:f}ms"


def parse_size(text: str) -> int:
    """Parses a size like "64KB" into bytes."""
    return quantity(text, _SIZE_UNITS, "KB MB")


def format_size(size_bytes: int) -> str:
    unit = next(unit for unit, size in _SIZE_UNITS.items() if size_bytes % size == 0)
    return f"{size_bytes // _SIZE_UNITS[unit]}{unit.upper()}"


def parse_fraction(text: str) -> float:
    """Parses "5%" or "0.05" into a number from 0 to 1."""
    match = re.fullmatch(r"([0-9]*\.?[0-9]+)\s*(%?)", text)
    if not match or (value := float(match[1]) / (100 if match[2] else 1)) > 1:
        raise ValueError(f'"{text}" is not between 0 and 1; write it like "5%" or "0.05"')
    return value


def parse_address(text: str) -> Address:
    """Parses an IP address. An IPv4-mapped IPv6 address becomes IPv4."""
    try:
        return unmapped(ip_address(text.strip("[]")))
    except ValueError:
        raise ValueError(f'"{text}" is not an IP address; write one like 198.51.100.7') from None


def parse_host_address(text: str) -> Address:
    """Parses one machine's address: not unspecified, not multicast, and with no IPv6 zone."""
    address = parse_address(text)
    if "%" in text or address.is_unspecified or address.is_multicast:
        raise ValueError(f'"{text}" is no one machine\'s address; write the address itself')
    return address


def parse_network(text: str) -> Network:
    """Parses a network in CIDR notation, or a single address. Host bits must be zero."""
    try:
        # Without the replacement, `ip_network` would accept an IPv6 zone, like %eth0.
        network = ip_network(text.replace("%", " "), strict=False)
    except ValueError:
        raise ValueError(
            f'"{text}" is not an address or a network; write one like 198.51.100.0/24'
        ) from None
    if network.network_address != ip_address(text.partition("/")[0]):
        raise ValueError(f'"{text}" is not the start of a network; did you mean {network}?')
    address = unmapped(network.network_address)
    return ip_network((address, network.prefixlen - network.max_prefixlen + address.max_prefixlen))


def parse_asn(text: str) -> int:
    match = re.fullmatch(r"(?:as ?)?([0-9]{1,10})", text.lower())
    if not match or not 0 < int(match[1]) < 1 << 32:
        raise ValueError(f'"{text}" is not an AS number; write one like AS64500')
    return int(match[1])


def parse_port(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", text) or not 0 < int(text) < 65536:
        raise ValueError(f'"{text}" is not a port; write a number from 1 to 65535')
    return int(text)


def parse_endpoint(text: str) -> Endpoint:
    """Parses ADDRESS:PORT. An empty address or `*` means 0.0.0.0."""
    host, colon, port = text.rpartition(":")
    if not colon or text.endswith("]") or (":" in host and not host.startswith("[")):
        raise ValueError(f'cannot read "{text}"; write it like "0.0.0.0:8080" or "[::]:8080"')
    host = {"": "0.0.0.0", "*": "0.0.0.0", "localhost": "127.0.0.1"}.get(host.lower(), host)
    return Endpoint(str(parse_address(host)), parse_port(port))


def parse_peer(text: str) -> Endpoint:
    """Parses an ADDRESS:PORT to connect to, so the address may not be a wildcard."""
    endpoint = parse_endpoint(text)
    if "%" in text or ip_address(endpoint.host).is_unspecified:
        raise ValueError(f'nobody can connect to "{text}"; write the machine\'s own address')
    return endpoint


def parse_public_key(text: str) -> bytes:
    if not re.fullmatch(r"[0-9a-fA-F]{64}", text):
        raise ValueError("a public key is 64 hex digits; the `key` command prints one")
    return bytes.fromhex(text)


def parse_host(text: str) -> str:
    """Parses a host name into the lower-case ASCII form that a browser sends."""
    try:
        host = to_ascii(text.rstrip("/")).removesuffix(".")
    except UnicodeError:
        host = ""
    if len(host) > 220 or not all(_LABEL.fullmatch(label) for label in host.split(".")):
        raise ValueError(
            f'"{text}" is not a host name; write it like "example.com", with no scheme or port'
        )
    return host


def parse_site_name(text: str) -> str:
    """Parses a host name, which may begin with `*.` to stand for every name under it."""
    if "*" in text.removeprefix("*."):
        raise ValueError(f'cannot read "{text}"; a wildcard comes first, as in "*.example.com"')
    return "*." * text.startswith("*.") + parse_host(text.removeprefix("*."))


def parse_authority(text: str) -> Endpoint:
    """Parses HOST or HOST:PORT, where the host is a name or an address. The default port is 443."""
    try:
        return parse_origin(
            text if text.lower().startswith("https://") else f"https://{text}"
        ).endpoint
    except ValueError:
        raise ValueError(
            f'cannot read "{text}"; write it like "example.com" or "example.com:8443"'
        ) from None


def parse_origin(text: str) -> Origin:
    """Parses an http or https URL that has no path, query or user name."""
    advice = 'write it like "http://127.0.0.1:9000"'
    try:
        url = urlsplit(text)
        port = url.port
    except ValueError:
        raise ValueError(f'"{text}" is not a URL; {advice}') from None
    if url.scheme not in USUAL_PORTS or not url.hostname or port == 0:
        raise ValueError(f'"{text}" is not an http or https URL; {advice}')
    if url.username is not None:
        raise ValueError(f"an origin has no user name or password; {advice}")
    if url.path.strip("/") or url.query or url.fragment:
        raise ValueError(f"an origin has no path, since requests keep their own; {advice}")
    is_ipv6 = ":" in url.hostname
    host = str(parse_address(url.hostname)) if is_ipv6 else parse_host(written_host(url))
    return Origin(url.scheme, Endpoint(host, port or USUAL_PORTS[url.scheme]))


def parse_upstream(text: str, folder: Path = Path()) -> Origin:
    """Parses a URL like `parse_origin`, or `unix:PATH` with a path that is relative to `folder`."""
    if "//unix:" in text or text.startswith("/"):
        raise ValueError(f'cannot read "{text}"; write a socket like "unix:/run/app.sock"')
    if not text.lower().startswith("unix:"):
        return parse_origin(text)
    name = re.sub("^/+", "/", text[len("unix:") :].strip())
    path = str((folder / name).absolute())
    if not name or not name.isprintable():
        raise ValueError('the socket has no path; write it like "unix:/run/app.sock"')
    if len(os.fsencode(path)) > _LONGEST_SOCKET_PATH:
        raise ValueError(f"{path} is too long for a socket; move it to a shorter path")
    return Origin("unix", Endpoint(path, 0))


def _parse_upstream_setting(value: Any, info: ValidationInfo) -> Origin:
    return parse_upstream(_text(value), resolve_path("", info))


def parse_public_url(text: str) -> Origin:
    """Parses a URL like `parse_origin`, with an error that suits a URL for clients to visit."""
    try:
        if "%" not in text:
            return parse_origin(text)
    except ValueError:
        pass
    raise ValueError(f'cannot read "{text}"; write it like "https://a.example.com", with no path')


def _one_for_each_scheme(urls: list[Origin]) -> list[Origin]:
    if len({url.scheme for url in urls}) < len(urls):
        raise ValueError("too many; give one for http and one for https at most")
    return urls


def parse_service(text: str) -> Service:
    name, _, port = text.lower().partition("/")
    if name not in _PROTOCOLS:
        raise ValueError(f'cannot read "{text}"; write it like "tcp/80" or "udp/53"')
    return Service(name, parse_port(port))


def resolve_path(value: Any, info: ValidationInfo) -> Path:
    """Resolves a path relative to the configuration file's folder."""
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / Path(_text(value)).expanduser()


def _resolve_state(value: Any, info: ValidationInfo) -> Path:
    """Resolves a path that a daemon writes to: under systemd's state directory, if there is one."""
    if folder := os.environ.get("STATE_DIRECTORY", "").partition(":")[0]:
        return Path(folder) / Path(_text(value)).expanduser()
    return resolve_path(value, info)


def _read_secret(value: Any, info: ValidationInfo) -> Secret:
    if isinstance(value, Secret):
        return value
    return Secret(path := resolve_path(value, info), read_secret(path))


def _text(value: Any) -> str:
    if isinstance(value, list | dict) or value is None:
        raise ValueError('expected one value here; put "quotes" around it if it has [ ] or { }')
    return str(value)


def parsed(parser: Callable[[str], Any]) -> PlainValidator:
    """Returns a validator that passes a setting's text to `parser`."""
    return PlainValidator(lambda value: parser(_text(value)))


def readable_by(reader: Callable[[Path], object]) -> AfterValidator:
    """Returns a validator that tries `reader` on a file, and keeps only the path."""

    def check(path: Path) -> Path:
        reader(path)
        return path

    return AfterValidator(check)


def not_empty(values: list[_T]) -> list[_T]:
    if not values:
        raise ValueError("the list is empty; give at least one")
    return values


AS_TEXT = PlainSerializer(str)
LOWER_CASE = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)

#: `Many` is a list for which a file may give a single value. `Some` must also not be empty.
Many = Annotated[list[_T], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
Some = Annotated[Many[_T], AfterValidator(not_empty)]
Duration = Annotated[int, parsed(parse_duration), PlainSerializer(format_duration)]
Size = Annotated[int, parsed(parse_size), PlainSerializer(format_size)]
IpNetwork = Annotated[Network, parsed(parse_network), AS_TEXT]
FilePath = Annotated[Path, PlainValidator(resolve_path), AS_TEXT]
StatePath = Annotated[Path, PlainValidator(_resolve_state), AS_TEXT]
Fraction = Annotated[float, parsed(parse_fraction)]
IpAddress = Annotated[Address, parsed(parse_address), AS_TEXT]
HostAddress = Annotated[Address, parsed(parse_host_address), AS_TEXT]
Host = Annotated[str, parsed(parse_host)]
OriginUrl = Annotated[Origin, PlainValidator(_parse_upstream_setting), AS_TEXT]
PublicUrls = Annotated[
    Many[Annotated[Origin, parsed(parse_public_url), AS_TEXT]], AfterValidator(_one_for_each_scheme)
]
PeerAddress = Annotated[Endpoint, parsed(parse_peer), AS_TEXT]
PublicKey = Annotated[bytes, parsed(parse_public_key), PlainSerializer(bytes.hex)]
ServicePort = Annotated[Service, parsed(parse_service), AS_TEXT]
KeyFile = Annotated[Secret, PlainValidator(_read_secret), AS_TEXT]
