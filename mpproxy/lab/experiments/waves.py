"""A good client's share of the link under a policy, while three ASes add bots in waves."""

from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from mpproxy.lab.experiments.floods import ALONE_S, WARM_UP_S, Watch, start_clients
from mpproxy.lab.testbed.namespaces import Report, begin
from mpproxy.lab.testbed.network import Network, Testbed

_WAVES = (3, 12, 48)
_FLOWS = 4
_GOOD_AS = 64500
_BOT_ASES = 3
_SETTLE_S = 6
_MEASURE_S = 6
_RESERVE = 0.5


def run_waves(name: str, network: Network, report: Report) -> dict[str, Any]:
    """`name` is per-as or premium."""
    with ExitStack() as stack:
        bed = Testbed(stack, network, _WAVES[-1] + 1)
        addresses = [bed.plan.client(number) for number in range(_WAVES[-1] + 1)]
        asns = [_GOOD_AS] + [_GOOD_AS + 1 + n % _BOT_ASES for n in range(_WAVES[-1])]
        lines = (f"{one}\t{one}\t{asn}\n" for one, asn in zip(addresses, asns, strict=True))
        (bed.folder / "asns.tsv").write_text("".join(lines))
        site: dict[str, Any] = {"policy": "per_as"}
        fair = 1 / (1 + _BOT_ASES)
        if name == "premium":
            site = {"premium": {"gold": {"reserve": _RESERVE, "asns": _GOOD_AS}}}
            fair = _RESERVE
        daemons = [bed.start_chm(), bed.start_mbox(site, asn_file="asns.tsv")]
        origin = bed.start_origin()
        good = start_clients(bed, "upload", 0, 1, 1)
        waves = {
            count: start_clients(bed, "upload", 1 + before, count - before, _FLOWS)
            for before, count in zip((0, *_WAVES), _WAVES, strict=False)
        }
        total_s = WARM_UP_S + ALONE_S + len(waves) * (_SETTLE_S + _MEASURE_S)
        watch = Watch(origin, [*daemons, good], addresses[:1], total_s, report)
        begin(good)
        alone = watch.alone(daemons[1])
        shares = {}
        uses = []
        for count, bots in waves.items():
            begin(bots)
            watch.rates(f"{count} bots", _SETTLE_S)
            rates = watch.rates("measuring", _MEASURE_S)
            shares[f"good_share_with_{count}_bots"] = round(rates[addresses[0]] / alone / fair, 3)
            uses.append(round(rates.total() / alone, 3))
    return asdict(network) | shares | {"good_share": min(shares.values()), "link_use": min(uses)}
