"""The evaluation's experiments on real packets, at their smallest."""

from mpproxy.lab.experiments import soak, upload
from mpproxy.lab.experiments.windows import run_windows, windows_flood
from mpproxy.lab.testbed.network import Network


def quiet(*_):
    pass


def test_a_flood_shows_in_the_attackers_loss_and_not_in_the_good_ases():
    figures = run_windows(windows_flood("flat", Network(rate_bit=4_000_000), 7), quiet)
    assert len(figures["series"]["good_window"]) == 7
    assert figures["series"]["attacker_loss"][-1] > figures["series"]["good_loss"][-1]


def test_an_upload_is_timed_over_the_delay_each_way(monkeypatch):
    monkeypatch.setattr(upload, "_TURNS", 1)
    monkeypatch.setattr(upload, "_NEARBY_BYTES", [80_000])
    figures = upload.run_upload(Network(delay_ms=40), quiet)
    # Slow start takes three round trips and more, unless the front end has a connection open.
    assert min(figures[way]["ms"] for way in ("direct", "passed_through")) > 3 * 40
    assert figures["terminated"]["ms"] > 40


def test_the_soak_keeps_a_good_client_served_through_reloads_and_blocks(monkeypatch):
    monkeypatch.setattr(soak, "_SAMPLES", 4)
    series = soak.run_soak(Network(), 4, quiet)["series"]
    assert sum(series["good_bytes_s"]) > 0
    assert min(series["mbox_files"]) > min(series["chm_files"]) > 3
