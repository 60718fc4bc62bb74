"""The schema of a site's packet policing: its tunnel and the paper's parameters."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mpproxy.config.base import Engine, Section, default
from mpproxy.config.values import (
    LOWER_CASE,
    Duration,
    Fraction,
    IpAddress,
    KeyFile,
    format_duration,
)
from mpproxy.core.link.parameters import Parameters
from mpproxy.core.senders.table import MAX_SAMPLES

_PAPER = Parameters()


class Tunnel(Section):
    key_file: KeyFile
    """A file of 64 hex digits, the same as the CHM's `key_file`."""
    chm: IpAddress | None = None
    """The CHM's address, if it is not the origin's. The same next hop must lead to both."""
    mtu: int = Field(default=1500, ge=576, le=4000)  # NetfilterQueue copies 4,016 bytes at most.
    """The largest IP packet that reaches the CHM. Lowered by itself if the path's is smaller."""
    return_: Annotated[Literal["direct", "tunnel"], LOWER_CASE] = Field("direct", alias="return")
    """How replies reach the front end. `tunnel` is for a NAT or a stateful firewall on the way."""
    engine: Engine = "auto"
    """What handles the packets. `auto` is `ebpf` where the kernel has it."""
    xdp: bool = True
    """Whether eBPF also drops in the device's driver. Some devices pause as that is turned on."""


class ParameterSettings(Section):
    period: Duration = default(format_duration(_PAPER.period_ns))
    """D_p: the detection period, over which a sender's loss is counted."""
    max_samples: int = Field(default=_PAPER.max_samples, ge=1, le=MAX_SAMPLES)
    """Th_cap: distinct capabilities for one sender in one period."""
    feedback_wait: Duration = default(format_duration(_PAPER.feedback_wait_ns))
    """Th_rtt: a capability that is not back by then is lost."""
    loss_threshold: Fraction = _PAPER.loss_threshold
    """Th_slr^drop: an SLR or LLR from which best-effort packets are dropped."""
    history_weight: Fraction = _PAPER.history_weight
    """Beta: the weight of earlier periods in a sender's LLR."""
    min_packets: int = Field(default=_PAPER.min_packets, ge=0, le=1_000_000)
    """Th_lpass: a period with fewer packets counts as one with no loss."""
    slr_batch: int = Field(default=_PAPER.slr_batch, ge=1, le=100_000)
    """S_slr: capabilities in one batch of the cTable."""

    @model_validator(mode="after")
    def _leaves_time_to_sample(self) -> Self:
        if self.feedback_wait >= self.period:
            raise ValueError("feedback_wait leaves no time to sample; make it less than period")
        return self

    def for_core(self) -> Parameters:
        values = dict(self)
        return Parameters(
            period_ns=values.pop("period"), feedback_wait_ns=values.pop("feedback_wait"), **values
        )
