"""Checks what visitors depend on: DNS, certificates, origins and the multipath mboxes."""

import asyncio
import http.client
import secrets
import socket
import ssl
import threading
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.multipath import MultipathSettings
from mpproxy.config.schema.routes import Destination
from mpproxy.config.schema.site import Site
from mpproxy.config.values import Origin
from mpproxy.doctor.findings import Finding, verdict
from mpproxy.net.channel import ConnectionFailed
from mpproxy.pki.certificates import covering, load_certificate, origin_context
from mpproxy.proxy.upstream.h2.probe import probe_once

_EXPIRY_WARNING = timedelta(days=14)
_TIMEOUT_S = 5


def check_mboxes(settings: MultipathSettings) -> Iterator[Finding]:
    """Checks that each multipath mbox's names resolve, and that the others' health ports answer."""
    for name, member in settings.mboxes.items():
        for host in dict.fromkeys(url.endpoint.host for url in (*member.url, *member.ipv6_url)):
            found = host.endswith(".localhost") or _addresses(host)
            remedy = f"add an A or AAAA record for it, with the address of {name} alone"
            yield verdict("dns", found, f"{host} resolves", f"{host} does not resolve", remedy)
        if name == settings.name:
            continue
        try:
            socket.create_connection((member.health.host, member.health.port), _TIMEOUT_S).close()
            yield Finding("multipath", "ok", f"{name} answers at {member.health}")
        except OSError as error:
            detail = f"{name} at {member.health}: {error.strerror or 'timed out'}"
            yield Finding("multipath", "failed", detail, "start it, and let TCP reach that port")


def check_dns(site: Site, *, redirects: bool) -> Iterator[Finding]:
    """Checks that the site's names resolve, and have an address in common with its host.

    The wildcard for tokens is checked only if this daemon `redirects`. An mbox that only passes
    packets through cannot know which carrier the victim's gate uses.
    """
    own = set() if site.host.endswith(".localhost") or "*" in site.host else _addresses(site.host)
    for name in site.visited_names if redirects else (site.host, *site.aliases):
        if name.endswith(".localhost"):
            yield Finding("dns", "ok", f"{name}: browsers and curl know it without DNS")
            continue
        found = _addresses(name.replace("*", secrets.token_hex(16)))
        remedy = f"add an A or AAAA record for {name}, with the mboxes' addresses"
        remedy += ", or set redirect.carrier to cookie" * (
            name.startswith("*") and not site.has_wildcard
        )
        if found and own and not found & own:
            yield Finding(
                "dns", "warning", f"{name} and {site.host} have no address in common", remedy
            )
        else:
            yield verdict(
                "dns",
                found,
                f"{name}: {', '.join(sorted(found))}",
                f"{name} does not resolve",
                remedy,
            )


def _addresses(name: str) -> set[str]:
    """Resolves a name, or returns an empty set on failure or timeout.

    getaddrinfo takes no timeout, so it runs in a thread that can be abandoned.
    """
    found: set[str] = set()
    thread = threading.Thread(target=lambda: found.update(_resolve(name)), daemon=True)
    thread.start()
    thread.join(_TIMEOUT_S)
    return set(found)


def _resolve(name: str) -> set[str]:
    try:
        return {
            str(found[4][0]) for found in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
        }
    except OSError:
        return set()


def check_certificates(config: MboxConfig) -> Iterator[Finding]:
    """Checks each certificate's dates, and that every visited name has a certificate."""
    if not config.tls:
        return
    names = set[str]()
    now = datetime.now(UTC)
    for files in config.tls.certificates:
        certificate = load_certificate(files.cert_file, files.key_file)
        names |= certificate.names
        leaf = certificate.chain[0]
        start = leaf.not_valid_before_utc
        end = leaf.not_valid_after_utc
        name = files.cert_file
        if now < start:
            yield Finding(
                "certificate",
                "failed",
                f"{name} is not good until {start:%F %R}",
                "check this machine's clock",
            )
        elif now < end < now + _EXPIRY_WARNING:
            yield Finding(
                "certificate",
                "warning",
                f"{name} expires on {end:%F}",
                "renew it, and find out why that has not happened",
            )
        else:
            yield verdict(
                "certificate",
                now < end,
                f"{name} is good until {end:%F}",
                f"{name} expired on {end:%F}",
                "renew it",
            )
    for host in (h for site in config.sites if not site.victim_ends for h in site.visited_names):
        remedy = "get one; a wildcard needs certbot's DNS challenge"
        yield verdict(
            "certificate",
            covering(names, host),
            f"{host} is covered",
            f"none is for {host}",
            remedy,
        )


def check_origins(site: Site) -> Iterator[Finding]:
    """Checks that each of the site's upstreams answers, and not with a 5xx status."""
    destinations = {
        origin: destination
        for destination in reversed(site.destinations)
        for origin in site.upstreams_of(destination)
    }
    for origin in site.upstreams:
        is_end = origin not in site.all_origins
        place = f"the victim's end at {origin.endpoint}" if is_end else str(origin)
        try:
            status = _ask(site, destinations[origin], origin)
        except ssl.SSLCertVerificationError as error:
            yield Finding(
                "origin",
                "failed",
                f"{place}: {error.verify_message}",
                "mend its certificate, or set origin_tls",
            )
        except ConnectionFailed as error:
            remedy = "check its scheme, origin_protocol and origin_tls"
            yield Finding("origin", "failed", f"{place}: {error}", remedy)
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            remedy = "start it, and check its address, its scheme and any firewall on the way"
            yield Finding("origin", "failed", f"{place}: {cause}", remedy)
        else:
            path = destinations[origin].health_check.path or "/"
            answer = f"{place} answers {status or 'TCP'}"
            yield verdict(
                "origin",
                status < 500,
                answer,
                answer,
                f"see its log for GET {path} with Host: {site.host}",
            )


def _ask(site: Site, destination: Destination, origin: Origin) -> int:
    """Returns the status of `GET /`, or of the health check. A victim's end only gives 0."""
    if destination.is_http2 and origin in site.all_origins:
        probe = probe_once(origin, site.host, destination, _TIMEOUT_S)
        if status := asyncio.run(probe):
            return status
    host, port = origin.endpoint.host, origin.endpoint.port
    connection = http.client.HTTPConnection(
        "localhost" if origin.socket else host, port, _TIMEOUT_S
    )
    try:
        if origin.socket:
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.settimeout(_TIMEOUT_S)
            connection.sock.connect(origin.socket)
        else:
            connection.connect()
        if origin not in site.all_origins:
            return 0
        if origin.scheme == "https":
            context = origin_context(destination.origin_tls.ca_file)
            name = destination.origin_tls.name or host
            connection.sock = context.wrap_socket(connection.sock, server_hostname=name)
        headers = {"Host": site.host.removeprefix("*."), "User-Agent": "mpproxy doctor"}
        connection.request("GET", destination.health_check.path or "/", headers=headers)
        return connection.getresponse().status
    finally:
        connection.close()
