"""The client's end of multi-context TLS, as a library and as a local proxy (`mpproxy client`).

A session runs from the client to the victim, through an mbox that reads only what the site allows.
The four names below are public, and docs/contexts.md describes them. The modules are internal.
"""

from mpproxy.auth.mctls.errors import ContextError
from mpproxy.client.api import Client, Response
from mpproxy.client.connection import Refused

__all__ = ["Client", "ContextError", "Refused", "Response"]
