"""Packets a second through one core: both engines, beside plain forwarding and nftables.

A machine's speed drifts, so the paths that are compared take short turns, each on its own testbed.
The generator's own time, measured in the same round, is subtracted from each.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from statistics import median
from typing import Any

from mpproxy.lab.testbed.namespaces import Report, require
from mpproxy.lab.testbed.packet_bench import MOST_SENDERS, PORTS, USUAL_SENDERS, Bench, prefill

_SIZES = 1000, USUAL_SENDERS, MOST_SENDERS
_AMPLE_CAPACITY, _TINY_CAPACITY = 1 << 31, 40_000  # In bytes a second.
# Packets a second. A faster flood would only add kernel work that competes with the engine.
_NFQUEUE_OFFERED = 150_000


def run_packet_rate(rounds: int, report: Report) -> dict[str, Any]:
    require({"nft": "nftables", "ethtool": "ethtool", "iperf3": "iperf3"})
    costs_ns: dict[str, dict[int, int]] = {"ebpf": {}, "nfqueue": {}}
    with ExitStack() as stack:
        baseline = Bench(stack, is_generator_baseline=True)
        plain, limited, ours = (Bench(stack) for _ in range(3))
        limited.limit_each_source()

        def compare(one_s: Callable[[], float], peer_s: Callable[[], float]) -> tuple[float, ...]:
            """The first path's rate over the peer's, then each path's nanoseconds a packet."""
            turns = [(one_s(), baseline.sent_s(), peer_s()) for _ in range(rounds)]
            net = [(max(one - own, 1e-9), max(peer - own, 1e-9)) for one, own, peer in turns]
            ratio = round(median(peer / one for one, peer in net), 2)
            return ratio, *(median(each) * 1e9 for each in zip(*net, strict=True))

        report(0, "eBPF")
        forwarding = {}
        ticks_ms = {}
        with ours.frame_sink(), ours.mbox("ebpf") as mbox:
            for senders in _SIZES:
                prefill(mbox, senders, _AMPLE_CAPACITY)
                # The control loop only works on senders that have sent lately.
                ours.send_burst(senders, senders / 300_000 + 0.2)
                prefill(mbox, senders, 0)
                forwarding[senders] = compare(partial(ours.forwarded_s, senders), plain.forwarded_s)
                costs_ns["ebpf"][senders] = round(forwarding[senders][1])
                ticks_ms[senders] = round(prefill(mbox, senders, 0), 1)
        report(0.3, "eBPF with a full link, and nftables")
        with ours.mbox("ebpf") as mbox:
            prefill(mbox, USUAL_SENDERS, -_AMPLE_CAPACITY)
            shaped = compare(ours.forwarded_s, plain.forwarded_s)
            prefill(mbox, USUAL_SENDERS, _TINY_CAPACITY)
            for bench in (ours, limited):
                bench.wait_until_all_are_dropped()
            dropping = compare(ours.dropped_s, limited.dropped_s)
        report(0.55, "NFQUEUE")
        # This engine runs on the other core, so the generator's time is not subtracted.
        with ours.mbox("nfqueue") as mbox:
            for senders in _SIZES:
                prefill(mbox, senders, _AMPLE_CAPACITY)
                turns_s = [ours.forwarded_s(senders, _NFQUEUE_OFFERED) for _ in range(3)]
                costs_ns["nfqueue"][senders] = round(median(turns_s) * 1e9)
        report(0.75, "TCP at 1 Gbit/s")
        tcp_mbit = {"plain": round(plain.tcp_mbit())}
        ours.bed.start_chm(protect=PORTS, engine="ebpf")
        with ours.mbox("ebpf") as mbox:
            prefill(mbox, USUAL_SENDERS, 0)
            tcp_mbit["ebpf"] = round(ours.tcp_mbit())
        generator_ns = baseline.sent_s() * 1e9
    others_ns = {
        "plain": forwarding[USUAL_SENDERS][2],
        "ebpf_shaped": shaped[1],
        "ebpf_drop": dropping[1],
        "nftables_drop": dropping[2],
        "generator": generator_ns,
    }
    return {
        "ebpf_over_plain": forwarding[USUAL_SENDERS][0],
        "ebpf_shaped_over_plain": shaped[0],
        "ebpf_over_nfqueue": round(
            costs_ns["nfqueue"][USUAL_SENDERS] / costs_ns["ebpf"][USUAL_SENDERS], 1
        ),
        "drop_over_nftables": dropping[0],
        "tcp_over_plain": round(tcp_mbit["ebpf"] / tcp_mbit["plain"], 3),
        "tcp_mbit": tcp_mbit,
        "ns_per_packet": costs_ns | {name: round(cost) for name, cost in others_ns.items()},
        "tick_ms": ticks_ms,
    }
