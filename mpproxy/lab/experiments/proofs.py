"""Checks that multipath and source-AS proofs stop an on-path attacker, and admit the client."""

from contextlib import ExitStack
from statistics import fmean
from typing import Any

from mpproxy.auth.peer_keys import Identity
from mpproxy.lab.testbed.internet import Internet, urls_of
from mpproxy.lab.testbed.internet_addresses import MBOXES, SITES, address_of
from mpproxy.lab.testbed.namespaces import MODULE, Report
from mpproxy.lab.testbed.network import launch

_URLS = {
    f"{scheme}_{carrier}": f"{scheme}://{host}/"
    for scheme in ("http", "https")
    for carrier, host in SITES.items()
}
_ENCRYPTED_TOKEN = "https_cookie"  # The only case that hides the token from an eavesdropper.
_HEALTH_PORT = 7900
_CONTROL_PORT = 7901


def run_multipath(report: Report) -> dict[str, Any]:
    with ExitStack() as stack:
        net = Internet(stack)
        members = {
            n: {"url": urls_of(n), "health": f"{address_of(n)}:{_HEALTH_PORT}"} for n in MBOXES
        }
        shared = {"listen": f"0.0.0.0:{_HEALTH_PORT}", "mboxes": members}
        for mbox in [net.start_mbox(name, multipath={"name": name} | shared) for name in MBOXES]:
            mbox.wait_for("mbox ready")
        report(0.1, "the client comes by each mbox")
        honest = [net.visit(url, entry) for url in _URLS.values() for entry in MBOXES]
        tricks = "follow", "as_itself", "ask_another", "skip", "repeat", "mix", "lend"
        attempts, replays = _attack(net, tricks, report)
        everywhere = [net.impersonate("follow", url, "a", where="core") for url in _URLS.values()]
    return {
        "honest_admitted": fmean(honest),
        "partial_path_admitted": fmean(attempts),
        "partial_path_attempts": len(attempts),
        "every_path_admitted": fmean(everywhere),
        "replay_admitted": replays,
    }


def run_source_as(report: Report) -> dict[str, Any]:
    with ExitStack() as stack:
        net = Internet(stack)

        def mpproxy(command: str) -> None:
            net.machines["proxy"].run(
                "env", "-C", str(net.folder), *MODULE, "mpproxy", *command.split()
            )

        mpproxy("rpki init")
        trust = {"tals": "certs/rpki/development.tal", "cache": "certs/rpki/cache"}
        mbox = net.start_mbox("a", source_as={"key_file": "deployment.key"} | trust)
        proxy = launch(net.machines["proxy"], "as-proxy", net.folder / "proxy.yaml", _proxy(net))
        mbox.wait_for("mbox ready")
        proxy.wait_for("as-proxy ready")
        unregistered = [net.impersonate("follow", url, "a") for url in _URLS.values()]
        report(0.1, "the AS registers its proxy")
        mpproxy("as-proxy register -c proxy.yaml")
        mpproxy("rpki sign registration.json")
        mpproxy(f"as-proxy submit registration.json --to http://{address_of('a')}")
        mbox.wait_for("proxy gave a key")
        attempts, replays = _attack(
            net, ("follow", "as_itself", "ask_another", "skip", "lend"), report
        )
        inside = [net.visit(url, "a") for url in _URLS.values() for _ in range(3)]
    return {
        "inside_admitted": fmean(inside),
        "outside_admitted": fmean(attempts),
        "outside_attempts": len(attempts),
        "unregistered_admitted": fmean(unregistered),
        "replay_admitted": replays,
    }


def _proxy(net: Internet) -> dict[str, Any]:
    deployment = Identity(bytes.fromhex((net.folder / "deployment.key").read_text()))
    control = f"{address_of('proxy')}:{_CONTROL_PORT}"
    return net.listeners() | {
        "key_file": "proxy.key",
        "asn": 64500,
        "prefixes": [f"{address_of(name, 0)}/24" for name in ("client", "proxy")],
        "url": urls_of("proxy"),
        "control": {"listen": control, "address": control},
        "deployments": [{"key": deployment.public.hex(), "sites": list(SITES.values())}],
    }


def _attack(
    net: Internet, tricks: tuple[str, ...], report: Report
) -> tuple[list[bool], dict[str, float]]:
    """Returns whether each attempt that should fail got in, and each replay's result by name."""
    attempts = []
    replays = {}
    for number, (way, url) in enumerate(_URLS.items(), 1):
        report(0.2 * number, f"the attacker tries {url}")
        attempts += [net.impersonate(trick, url, "a") for trick in tricks]
        with net.eavesdropping():
            net.visit(url, "a")
        replays[way] = float(net.impersonate("replay", url, "a"))
    return [*attempts, bool(replays[_ENCRYPTED_TOKEN])], replays
