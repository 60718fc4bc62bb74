"""Uploads a registration to mboxes."""

import json
import socket
import ssl
from contextlib import closing
from http.client import HTTPConnection, HTTPException

from mpproxy.auth.refusals import Check, CheckFailed
from mpproxy.config.schema.registration import REGISTRATION_PATH
from mpproxy.config.values import Origin
from mpproxy.peers.registration_upload import RegistrationUpload

_TIMEOUT_S = 30


def submit_all(
    upload: RegistrationUpload, mboxes: list[Origin], context: ssl.SSLContext
) -> dict[str, dict[str, str]]:
    """Uploads to each mbox in turn. Returns each one's failed check and detail, or {} if none."""
    faults: dict[str, dict[str, str]] = {}
    for mbox in mboxes:
        try:
            _submit(upload, mbox, context)
            faults[str(mbox)] = {}
        except CheckFailed as refusal:
            faults[str(mbox)] = {"check": refusal.check, "detail": refusal.detail}
        except OSError as error:
            faults[str(mbox)] = {"check": "connection", "detail": error.strerror or str(error)}
    return faults


def _submit(upload: RegistrationUpload, mbox: Origin, context: ssl.SSLContext) -> None:
    host, port = mbox.endpoint.host, mbox.endpoint.port
    address = "localhost" if host.endswith(".localhost") else host  # As browsers and curl do.
    with closing(HTTPConnection(host, port)) as connection:
        connection.sock = socket.create_connection((address, port), _TIMEOUT_S)
        try:
            if mbox.scheme == "https":
                connection.sock = context.wrap_socket(connection.sock, server_hostname=host)
            fields = {"Content-Type": "application/json"}
            connection.request("POST", REGISTRATION_PATH.decode(), upload.encode(), fields)
            if (response := connection.getresponse()).status == 403:
                raise OSError("it answers 403; ask its operator whether this address is blocked")
            answer = json.loads(response.read(4096))
            if answer["accepted"] is not True:
                raise CheckFailed(Check(answer["check"]), str(answer["detail"]))
        except ssl.SSLError as error:
            if error.reason == "WRONG_VERSION_NUMBER":
                raise OSError("that port does not speak TLS; try http://") from None
            raise
        except (HTTPException, ValueError, LookupError, TypeError):
            raise OSError("it is not an mbox that has source_as") from None
