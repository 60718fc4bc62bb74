"""The client's end of multi-context TLS. These four names are public; see docs/contexts.md."""

from mpproxy.auth.mctls.errors import ContextError
from mpproxy.client.api import Client, Response
from mpproxy.client.connection import Refused

__all__ = ["Client", "ContextError", "Refused", "Response"]
