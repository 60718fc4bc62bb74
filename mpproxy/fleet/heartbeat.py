"""What one mbox tells the others a few times a second, as it stands in Redis."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field

from mpproxy.core.fleet.bottleneck_group import BottleneckReport
from mpproxy.state.fleet_reports import FiniteModel, ReportModel


class Heartbeat(FiniteModel):
    """Its times go by Redis's clock, which is `lead_s` ahead of this machine's."""

    version: Literal[1]
    run: str  # Random for each start, so that two mboxes with one name notice each other.
    at: float
    life_s: Annotated[float, Field(ge=0, le=10)]
    notes: list[ReportModel]

    @classmethod
    def of(
        cls, run: str, at: float, life_s: float, reports: Sequence[BottleneckReport], lead_s: float
    ) -> Self:
        notes = [ReportModel.of(report, lead_s) for report in reports]
        return cls(version=1, run=run, at=at, life_s=life_s, notes=notes)

    def read_reports(self, lead_s: float) -> list[BottleneckReport]:
        """Raises ValueError."""
        return [note.read(lead_s) for note in self.notes]
