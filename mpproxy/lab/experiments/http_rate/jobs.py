"""The kinds of work that are measured."""

from typing import Literal, NamedTuple

IDLE_CONNECTIONS = 10_000

Wire = Literal["plain", "tls", "h2"]


class RateJob(NamedTuple):
    load: Literal["requests", "flood", "h2load", "handshakes", "download", "idle"]
    wire: Wire = "plain"
    status: int = 200  # Any other answer ends the run.

    @property
    def unit(self) -> str:
        return {"handshakes": "connections", "download": "MB", "idle": "MB held"}.get(
            self.load, "requests"
        )


JOBS = {
    "proxied": RateJob("requests"),
    "proxied_tls": RateJob("requests", "tls"),
    "redirects": RateJob("requests", status=302),
    "refusals": RateJob("requests", status=403),
    "over_share": RateJob("flood"),
    "proxied_h2": RateJob("requests", "h2"),
    "proxied_h2load": RateJob("h2load", "h2"),
    "handshakes": RateJob("handshakes", "tls"),
    "download": RateJob("download"),
    "download_tls": RateJob("download", "tls"),
    "idle": RateJob("idle"),
    "idle_tls": RateJob("idle", "tls"),
    "idle_h2": RateJob("idle", "h2"),
}


def choose_jobs(text: str) -> list[str]:
    """Reads names with commas between them. No name means every job."""
    names = list(dict.fromkeys(text.replace(",", " ").split()))
    if unknown := [name for name in names if name not in JOBS]:
        raise ValueError(f'there is no job "{unknown[0]}"; choose from {", ".join(JOBS)}')
    return names or list(JOBS)
