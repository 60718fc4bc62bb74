"""The keys, certificates and policies for multi-context TLS, read again when their files change."""

import ssl
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mpproxy.auth.mctls.frames import ALPN_CLIENT, ALPN_HOP, ALPN_INNER, Frame, FrameKind
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.site import Site
from mpproxy.pki import pinning
from mpproxy.pki.certificates import load_certificate, origin_context
from mpproxy.pki.mctls_policy import listed_identity, read_policy_for
from mpproxy.runtime.steps import Steps
from mpproxy.system.watched_file import WatchedFile


class MiddleboxCredentials(NamedTuple):
    """What an mbox needs for one site: its context policy, and a TLS context for each side."""

    policy: ContextPolicy
    policy_frame: bytes  # The policy as a POLICY frame, which is sent to each client.
    to_clients: ssl.SSLContext
    to_victim: ssl.SSLContext


class EndpointCredentials(NamedTuple):
    """What the victim's end needs for one site.

    `to_mboxes` is for the hop from an mbox, and `to_clients` is for the inner session.
    """

    policies: list[ContextPolicy]
    to_mboxes: ssl.SSLContext
    to_clients: ssl.SSLContext


Middleboxes = dict[int, WatchedFile[MiddleboxCredentials]]
Endpoints = dict[int, WatchedFile[EndpointCredentials]]


def watch_credentials(
    config: MboxConfig,
) -> Steps[tuple[Middleboxes, Endpoints]]:
    """Returns the credentials by site number: where we are the mbox, and where the victim's end."""
    middleboxes, endpoints = {}, {}
    for number, site in config.numbered.items():
        if not (settings := site.contexts):
            continue
        if settings.victim:
            read = partial(_at_mbox, site, config.secrets)
            middleboxes[number] = WatchedFile(read, settings.policy_files[0])
        elif config.tls and (files := config.tls.files_for(site.host)):
            paths = files.cert_file, files.key_file, *settings.policy_files
            endpoints[number] = WatchedFile(partial(_at_victim, site), *paths)
        yield
    return middleboxes, endpoints


def _at_mbox(site: Site, secrets: list[bytes], policy_file: Path) -> MiddleboxCredentials:
    identity = listed_identity(policy := read_policy_for(site.host, policy_file), secrets)
    to_clients = pinning.modern_context(is_server=True, protocol=ALPN_CLIENT)
    to_victim = origin_context(site.origin_tls.ca_file)
    to_victim.minimum_version = ssl.TLSVersion.TLSv1_3
    to_victim.set_alpn_protocols([ALPN_HOP])
    for context in (to_clients, to_victim):
        pinning.present(context, identity)
    policy_frame = Frame(FrameKind.POLICY, policy.encode()).encode()
    return MiddleboxCredentials(policy, policy_frame, to_clients, to_victim)


def _at_victim(
    site: Site, cert_file: Path, key_file: Path, *policy_files: Path
) -> EndpointCredentials:
    policies = [read_policy_for(site.host, path) for path in policy_files]
    contexts = [pinning.modern_context(is_server=True, protocol=p) for p in (ALPN_HOP, ALPN_INNER)]
    for context in contexts:
        load_certificate(cert_file, key_file, context)
    pinning.pin(contexts[0], {key for policy in policies for key in policy.mboxes})
    return EndpointCredentials(policies, *contexts)
