"""What one mbox tells the others a few times a second, as it stands in Redis."""

import base64
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from mpproxy.core.base.units import SECOND
from mpproxy.core.fleet import correlation, fleet_allocator
from mpproxy.core.fleet.bottleneck_group import BottleneckReport
from mpproxy.core.fleet.correlation import BIN_NS, Series
from mpproxy.core.fleet.fleet_allocator import SiteSummary, Summary

_Amount = Annotated[float, Field(ge=0, le=1e15)]


class _Model(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _SiteModel(_Model):
    senders: str
    marks: str


class _SeriesModel(_Model):
    last_bin: int
    delays_ms: str
    slrs: str


class _ReportModel(_Model):
    topics: list[str]
    capacity: Annotated[float, Field(gt=0, le=1e15)]
    is_full: bool
    level: _Amount
    sites: dict[str, _SiteModel]
    series: _SeriesModel | None
    alike: list[str]


class Heartbeat(_Model):
    version: Literal[1]
    run: str  # Random for each start, so that two mboxes with one name notice.
    at: float  # By Redis's clock, as is all that follows.
    life_s: Annotated[float, Field(ge=0, le=10)]
    notes: list[_ReportModel]

    @classmethod
    def of(
        cls, run: str, at: float, life_s: float, notes: Sequence[BottleneckReport], lead_s: float
    ) -> "Heartbeat":
        """`lead_s` is that of Redis's clock over ours."""
        return cls(
            version=1, run=run, at=at, life_s=life_s, notes=[_spell(n, lead_s) for n in notes]
        )

    def read_notes(self, lead_s: float) -> list[BottleneckReport]:
        """Raises ValueError."""
        return [_read(note, lead_s) for note in self.notes]


def _spell(note: BottleneckReport, lead_s: float) -> _ReportModel:
    summary, series = note.summary, note.series
    return _ReportModel(
        topics=list(note.topics),
        capacity=summary.capacity,
        is_full=summary.is_full,
        level=summary.level,
        sites={
            host: _SiteModel(senders=_text(each.senders), marks=_text(each.marks))
            for host, each in summary.sites.items()
        },
        series=series
        and _SeriesModel(
            last_bin=series.last_bin + _bins(lead_s),
            delays_ms=_text(series.delays_ms.astype("<f4")),
            slrs=_text(series.slrs.astype("<f4")),
        ),
        alike=list(note.alike),
    )


def _read(note: _ReportModel, lead_s: float) -> BottleneckReport:
    sites = {host: _read_site(each) for host, each in note.sites.items()}
    series = None
    if said := note.series:
        delays, slrs = _array(said.delays_ms, "<f4"), _array(said.slrs, "<f4")
        if (len(delays), len(slrs)) != (correlation.DELAY_BINS, correlation.SLR_POINTS):
            raise ValueError("a series has another length")
        series = Series(said.last_bin - _bins(lead_s), delays, slrs)
    return BottleneckReport(
        note.topics, Summary(note.capacity, note.is_full, note.level, sites), series, note.alike
    )


def _read_site(site: _SiteModel) -> SiteSummary:
    senders, marks = (
        _array(site.senders, fleet_allocator.SENDER),
        _array(site.marks, fleet_allocator.MARK),
    )
    amounts = np.array([senders[name] for name in ("delivered", "loss", "scale")])
    is_sound = (senders["demand"] >= 0).all() and (senders["scale"] > 0).all()
    if not (is_sound and ((amounts >= 0) & (amounts < 1e15)).all()):
        raise ValueError("an amount is out of range")
    if len(senders) > fleet_allocator.MOST_SENDERS or len(marks) > fleet_allocator.MOST_MARKS:
        raise ValueError("a summary is too long")
    return SiteSummary(senders, marks)


def _bins(seconds: float) -> int:
    return round(seconds * SECOND / BIN_NS)


def _text(array: Any) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _array(text: str, kind: Any) -> Any:
    return np.frombuffer(base64.b64decode(text), kind)
