"""The report's charts."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from mpproxy.lab.report.parts import ReportRow
from mpproxy.lab.simulator.studies import ATTACKS, PROFILES

_OURS, _PAPERS, _OTHER, _BAD = "#1f6fb2", "#9aa3ab", "#e69f00", "#c0392b"


def _figure(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure((10, height), layout="constrained")
    panels = figure.subplots(rows, columns, **sharing)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _having(rows: list[ReportRow], **labels: object) -> list[ReportRow]:
    return [row for row in rows if labels.items() <= row.labels.items()]


def _attacks(rows: list[ReportRow]) -> Figure:
    figure, panels = _figure(1, 3, 3.2)
    titles = {
        "jain": "Fairness (Jain's index)",
        "link_use": "Use of the link",
        "good_share": "Clients' mean rate, over their due",
    }
    for panel, (name, title) in zip(panels, titles.items(), strict=True):
        for shift, profile, colour in zip((-0.2, 0.2), PROFILES, (_OURS, _PAPERS), strict=True):
            own = _having(rows, millions=1, policy="per_sender", profile=profile)
            places = [ATTACKS.index(row.labels["attack"]) + shift for row in own]
            bars = panel.bar(places, [row.figures[name] for row in own], 0.38, color=colour)
            bars.set_label(f"profile: {profile}")
            panel.bar_label(bars, fmt="%.2f")
        panel.set(title=title, xticks=range(len(ATTACKS)), xticklabels=ATTACKS, ymargin=0.12)
    figure.suptitle("A million attackers on 40 Gbit/s, simulated, under per_sender")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def _mboxes(rows: list[ReportRow]) -> Figure:
    figure, panel = _figure(1, 1, 3.2)
    for way, colour in (("coordinated", _OURS), ("apart", _OTHER), ("paper", _PAPERS)):
        points = [(row.labels["mboxes"], row.figures["jain"]) for row in _having(rows, way=way)]
        panel.plot(*zip(*points, strict=True), "o-", color=colour, label=way)
    panel.set(xlabel="mboxes", ylabel="Jain's index", xticks=[1, 5, 10, 20])
    panel.legend(frameon=False)
    return figure


def _windows(rows: list[ReportRow]) -> Figure:
    figure, panels = _figure(4, 4, 8, sharex=True, sharey="row")
    for number, row in enumerate(rows):
        top, column = 2 * (number // 4), number % 4
        panels[top, column].set_title(", ".join(row.labels.values()), fontsize=10)
        for panel, name in zip(panels[top : top + 2, column], ("window", "loss"), strict=True):
            for sender, colour in (("good", _OURS), ("attacker", _BAD)):
                panel.plot(
                    row.figures["series"][f"{sender}_{name}"], color=colour, label=f"{sender} AS"
                )
            panel.set_ylabel("" if column else name)
    figure.supxlabel("seconds")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=2,
        frameon=False,
    )
    return figure


CHARTS: dict[str, Callable[[list[ReportRow]], Figure]] = {
    "attacks": _attacks,
    "mboxes": _mboxes,
    "windows": _windows,
}
