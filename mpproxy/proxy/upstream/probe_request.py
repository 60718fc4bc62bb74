"""The request that the mbox itself sends to an origin, to see whether it answers."""

from mpproxy.config.schema.headers import PLACEHOLDER
from mpproxy.config.schema.routes import Destination


def probe_fields(host: str, settings: Destination) -> dict[str, str]:
    """Returns its fields, by their names in lower case. `host` is the site's."""
    fields = {"host": host.removeprefix("*."), "user-agent": "mpproxy health check"}
    own = settings.request_headers.set.items()
    return fields | {name.lower(): value for name, value in own if not PLACEHOLDER.search(value)}


def probe_request(method: str, host: str, settings: Destination) -> bytes:
    """Returns it in HTTP/1.1. It asks for the health check's path, or else for `/`."""
    fields = probe_fields(host, settings)
    lines = "".join(f"{name.title()}: {value}\r\n" for name, value in fields.items())
    path = settings.health_check.path or "/"
    return f"{method} {path} HTTP/1.1\r\n{lines}Connection: close\r\n\r\n".encode()
