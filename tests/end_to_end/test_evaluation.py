"""The evaluation's experiments on real packets, at their smallest."""

from contextlib import ExitStack
from ipaddress import ip_address

import pytest

from mpproxy.core.wire import ip
from mpproxy.lab.experiments import soak, upload
from mpproxy.lab.experiments.windows import run_windows, windows_flood
from mpproxy.lab.testbed.addresses import ORIGIN_PORT
from mpproxy.lab.testbed.namespaces import wait_until
from mpproxy.lab.testbed.network import Network
from tests.support.admin import metric
from tests.support.packets import datagram
from tests.support.sockets import Sockets

# The good client, five uploaders, four UDP bots and the forger's verified address.
SOAK_BACKLOGGED_SENDERS = 11


def quiet(*_):
    pass


@pytest.mark.alone
@pytest.mark.long
def test_a_flood_shows_in_the_attackers_loss_and_not_in_the_good_ases():
    figures = run_windows(windows_flood("flat", Network(rate_bit=4_000_000), 7), quiet)
    assert len(figures["series"]["good_window"]) == 7
    assert figures["series"]["attacker_loss"][-1] > figures["series"]["good_loss"][-1]
    assert figures["good_delivered"] > 0.125  # Half of a fair share among four senders.


def test_an_upload_is_timed_over_the_delay_each_way(monkeypatch):
    monkeypatch.setattr(upload, "_TURNS", 1)
    monkeypatch.setattr(upload, "_NEARBY_BYTES", [80_000])
    figures = upload.run_upload(Network(delay_ms=40), quiet)
    # Slow start takes three round trips and more, unless the front end has a connection open.
    assert min(figures[way]["ms"] for way in ("direct", "passed_through")) > 3 * 40
    assert figures["terminated"]["ms"] > 40


def wait_until_packets_are_blocked(bed, source):
    def blocked():
        return metric(bed.ask_admin("metrics"), "packets_total", verdict="blocked") or 0

    ends = (ip_address(address).packed for address in (source, bed.plan.front))
    packet = datagram(ip.Flow(*ends, ip.UDP, 5000, ORIGIN_PORT))
    before = blocked()
    with ExitStack() as stack:
        clients = Sockets(stack, bed.clients)
        wait_until(lambda: clients.inject(packet) or blocked() > before, f"{source} to be blocked")


@pytest.mark.alone
@pytest.mark.long
def test_the_soak_keeps_a_good_client_served_through_reloads_and_blocks(monkeypatch):
    operate = soak._operate
    reloads_so_far = []

    def operate_and_check(bed, mbox, number):
        operate(bed, mbox, number)
        wait_until_packets_are_blocked(bed, f"100.{64 + number}.0.99")
        wait_until(lambda: mbox.log.count('"reloaded"') > number // 2, "the reload")
        reloads_so_far.append(mbox.log.count('"reloaded"'))

    monkeypatch.setattr(soak, "_SAMPLES", 4)
    monkeypatch.setattr(soak, "_operate", operate_and_check)
    network = Network()
    # Each interval is 2 s, so that it holds one whole cycle of the pulsing flood.
    series = soak.run_soak(network, 8, quiet)["series"]
    fair_bytes_s = network.rate_bit / 8 / SOAK_BACKLOGGED_SENDERS
    first, *later = series["good_bytes_s"]
    assert first > fair_bytes_s / 10  # The client spends part of this interval connecting.
    assert min(later) > fair_bytes_s / 2
    assert reloads_so_far == [1, 1, 2, 2]
    assert min(series["mbox_files"]) > min(series["chm_files"]) > 3
