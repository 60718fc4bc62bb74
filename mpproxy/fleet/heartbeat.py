"""The heartbeat that each mbox writes to Redis a few times a second."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field

from mpproxy.core.fleet.bottleneck_group import BottleneckReport
from mpproxy.state.fleet_reports import FiniteModel, ReportModel


class Heartbeat(FiniteModel):
    """One mbox's sign of life, with its bottleneck reports.

    Its times are by Redis's clock. In the methods, `lead_s` is how far that clock is ahead of this
    machine's.
    """

    version: Literal[1]
    run: str  # Random for each start, so that two mboxes with one name notice each other.
    at: float  # When it was written, in Unix time.
    life_s: Annotated[float, Field(ge=0, le=10)]  # How long after `at` the mbox counts as alive.
    notes: list[ReportModel]  # The bottleneck reports. The name is part of the released format.

    @classmethod
    def of(
        cls, run: str, at: float, life_s: float, reports: Sequence[BottleneckReport], lead_s: float
    ) -> Self:
        notes = [ReportModel.of(report, lead_s) for report in reports]
        return cls(version=1, run=run, at=at, life_s=life_s, notes=notes)

    def read_reports(self, lead_s: float) -> list[BottleneckReport]:
        """Returns the reports, with their times by this machine's clock. Raises ValueError."""
        return [note.read(lead_s) for note in self.notes]
