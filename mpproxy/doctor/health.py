"""Asks the running daemon for its health, so that the doctor never says less than `/healthz`."""

from collections.abc import Iterator

from mpproxy.config.schema.chm import ChmConfig
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.doctor.findings import Finding
from mpproxy.runtime.vitals import health_lock_name
from mpproxy.system import status_socket


def check_health(config: MboxConfig | ChmConfig) -> Iterator[Finding]:
    try:
        health = status_socket.ask(health_lock_name(config))
    except PermissionError as error:
        yield Finding("health", "warning", f"not checked: {error}", "run this as root")
        return
    except (OSError, ValueError):
        yield Finding("health", "failed", "The supervisor has hung.", "restart the daemon")
        return
    if health is None:
        yield Finding("health", "warning", "not checked, since no daemon runs", "start it")
        return
    if health["healthy"]:
        yield Finding("health", "ok", "the daemon is running, and healthy")
    for fault in health["faults"]:
        yield Finding(
            "health", "failed" if fault["vital"] else "warning", fault["text"], fault["remedy"]
        )
    for fault in health["repaired"]:
        detail = f"Repaired {fault['ended_s_ago']:.0f} s ago: {fault['text']}"
        yield Finding("health", "warning", detail, fault["remedy"])
