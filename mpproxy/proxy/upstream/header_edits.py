"""Applies the operator's `request_headers` and `response_headers`. No I/O."""

import re

from mpproxy.config.schema.headers import PLACEHOLDER, HeaderEdits
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.codec import FOLD, Headers
from mpproxy.http.messages import Fields, Request, ResponseHead, encode
from mpproxy.http.virtual_hosts import HostMatch

_PLACEHOLDER = re.compile(PLACEHOLDER.pattern.encode())


class HeaderEditor:
    """One route's edits, for requests or for responses. It is false if there are none."""

    def __init__(self, edits: HeaderEdits) -> None:
        #: The folded names of the fields that are removed, or are replaced.
        self.dropped = frozenset(
            name.encode().translate(FOLD) for name in (*edits.set, *edits.remove)
        )
        self._fields = tuple((name.encode(), encode(value)) for name, value in edits.set.items())
        self._varies = any(map(PLACEHOLDER.search, edits.set.values()))

    def __bool__(self) -> bool:
        return bool(self.dropped)

    def fields(self, request: Request, vhost: HostMatch, client: ClientInfo) -> Fields:
        """Returns the fields to add."""
        if not self._varies:
            return self._fields
        values = {
            b"client": str(client.address).encode(),
            b"host": vhost.name + vhost.port,
            b"scheme": client.scheme,
            b"request_id": request.id.encode(),
        }
        return tuple(
            (name, _PLACEHOLDER.sub(lambda found: values[found[1]], value))
            for name, value in self._fields
        )

    def edit(self, response: ResponseHead, added: Fields) -> None:
        """Takes out the fields that are removed, and adds those of `added`."""
        kept = (field for field in response.fields if field[0].translate(FOLD) not in self.dropped)
        response.headers = Headers.unchecked((*kept, *added))
