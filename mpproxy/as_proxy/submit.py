"""Uploads a registration to mboxes."""

import json
import ssl
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection

from mpproxy.auth.refusals import Check, Refusal
from mpproxy.config.registration import REGISTRATION_PATH, Upload
from mpproxy.config.values import Origin

_TIMEOUT_S = 30


def submit_all(
    upload: Upload, mboxes: list[Origin], context: ssl.SSLContext
) -> dict[str, dict[str, str]]:
    """For each mbox, what went wrong there."""
    faults: dict[str, dict[str, str]] = {}
    for mbox in mboxes:
        try:
            _submit(upload, mbox, context)
            faults[str(mbox)] = {}
        except Refusal as refusal:
            faults[str(mbox)] = {"check": refusal.check, "detail": refusal.detail}
        except OSError as error:
            faults[str(mbox)] = {"check": "connection", "detail": error.strerror or str(error)}
    return faults


def _submit(upload: Upload, mbox: Origin, context: ssl.SSLContext) -> None:
    host, port = mbox.endpoint.host, mbox.endpoint.port
    with closing(
        HTTPSConnection(host, port, timeout=_TIMEOUT_S, context=context)
        if mbox.scheme == "https"
        else HTTPConnection(host, port, timeout=_TIMEOUT_S)
    ) as connection:
        try:
            fields = {"Content-Type": "application/json"}
            connection.request("POST", REGISTRATION_PATH.decode(), upload.encode(), fields)
            answer = json.loads(connection.getresponse().read(4096))
            if answer["accepted"] is not True:
                raise Refusal(Check(answer["check"]), str(answer["detail"]))
        except ssl.SSLError:
            raise
        except (HTTPException, ValueError, LookupError, TypeError):
            raise OSError("it is not an mbox that has source_as") from None
