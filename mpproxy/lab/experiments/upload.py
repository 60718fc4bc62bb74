"""How long a small upload takes on a new connection, with and without an mbox on the same path."""

from contextlib import ExitStack
from dataclasses import asdict
from statistics import fmean, median
from typing import Any

from mpproxy.config.values import Endpoint
from mpproxy.lab.testbed.addresses import MBOX_PORT, ORIGIN_PORT, SITE
from mpproxy.lab.testbed.namespaces import Report, require
from mpproxy.lab.testbed.network import Network, Testbed

_SIZE_BYTES = 100 * 1024
_TURNS = 9
# Slow start takes whole round trips, so a single size could be lucky or unlucky by one of them.
_NEARBY_BYTES = range(80 * 1024, 120 * 1024 + 1, 4 * 1024)


def run_upload(network: Network, report: Report) -> dict[str, Any]:
    require({"curl": "curl"})
    with ExitStack() as stack:
        bed = Testbed(stack, network, 1)
        plan = bed.plan
        bed.start_origin()
        bed.route_clients_past_the_mbox()
        curl = "curl", "-sSf", "--noproxy", "*", "--interface", plan.client(0), "-o", "/dev/null"

        def times_ms(url: str, *options: str) -> tuple[float, float]:
            def once(size_bytes: int) -> float:
                command = *curl, "-w", "%{time_total}", "--data-binary", "@-", *options, url
                return 1000 * float(bed.clients.run(*command, stdin="x" * size_bytes))

            return median(once(_SIZE_BYTES) for _ in range(_TURNS)), fmean(map(once, _NEARBY_BYTES))

        report(0, "direct")
        times = {"direct": times_ms(f"http://{Endpoint(plan.victim, ORIGIN_PORT)}/")}
        bed.start_chm()
        bed.start_mbox(
            {"passthrough": {"ports": f"tcp/{ORIGIN_PORT}", "addresses": plan.front}}, workers=1
        )
        to_front = "--connect-to", f"::{Endpoint(plan.front, MBOX_PORT)}"
        with_token = bed.clients.run(
            *curl, *to_front, "-L", "-w", "%{url_effective}", f"http://{SITE}/"
        )
        report(0.3, "through the front end")
        times["terminated"] = times_ms(with_token, *to_front)
        report(0.6, "passed through")
        times["passed_through"] = times_ms(f"http://{Endpoint(plan.front, ORIGIN_PORT)}/")
    direct = times["direct"]
    return asdict(network) | {
        way: {
            "ms": round(own[0]),
            "added": round(own[0] / direct[0] - 1, 3),
            "added_80_to_120_kb": round(own[1] / direct[1] - 1, 3),
        }
        for way, own in times.items()
    }
