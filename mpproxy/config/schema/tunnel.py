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
    """The tunnel from the mbox to one site's CHM."""

    key_file: KeyFile
    """This file holds the tunnel's key, as 64 hex digits. It must match the CHM's `key_file`."""
    chm: IpAddress | None = None
    """The tunnel goes to the CHM at this address, which by default is the origin's. The mbox must
    reach both addresses through the same next hop."""
    mtu: int = Field(default=1500, ge=576, le=4000)  # NetfilterQueue copies 4,016 bytes at most.
    """The mbox sends the CHM IP packets of at most this many bytes. It lowers the size by itself if
    the path MTU is smaller."""
    return_: Annotated[Literal["direct", "tunnel"], LOWER_CASE] = Field("direct", alias="return")
    """The origin's replies reach the front end directly, or back through the tunnel. Use `tunnel`
    if a NAT or a stateful firewall is on the path."""
    engine: Engine = "auto"
    """This engine handles the packets. `auto` chooses `ebpf` if the kernel supports it, and
    otherwise `nfqueue`."""
    xdp: bool = True
    """If true, the eBPF engine also drops packets in the network driver, with XDP. Some devices
    pause briefly when XDP is turned on."""


class ParameterSettings(Section):
    """The packet policer's parameters. The defaults are the paper's."""

    period: Duration = default(format_duration(_PAPER.period_ns))
    """Each sender's loss is counted over detection periods of this length. The paper calls it
    D_p."""
    max_samples: int = Field(default=_PAPER.max_samples, ge=1, le=MAX_SAMPLES)
    """The mbox issues at most this many distinct capabilities for one sender in one period, to
    sample its loss. The paper calls it Th_cap."""
    feedback_wait: Duration = default(format_duration(_PAPER.feedback_wait_ns))
    """A capability that the CHM has not returned within this time counts as lost. The paper calls
    it Th_rtt."""
    loss_threshold: Fraction = _PAPER.loss_threshold
    """Best-effort packets may be dropped once the link's short-term loss rate (SLR), or their
    sender's long-term loss rate (LLR), reaches this fraction. The paper calls it Th_slr^drop."""
    history_weight: Fraction = _PAPER.history_weight
    """When a period ends, a sender's old long-term loss rate has this weight in its new one. The
    paper calls it beta."""
    min_packets: int = Field(default=_PAPER.min_packets, ge=0, le=1_000_000)
    """A period in which a sender has fewer packets than this counts as having no loss. The paper
    calls it Th_lpass."""
    slr_batch: int = Field(default=_PAPER.slr_batch, ge=1, le=100_000)
    """Each measurement of the short-term loss rate uses this many capabilities. The paper calls it
    S_slr."""

    @model_validator(mode="after")
    def _leaves_time_to_sample(self) -> Self:
        if self.feedback_wait >= self.period:
            raise ValueError("feedback_wait leaves no time to sample; make it less than period")
        return self

    def for_core(self) -> Parameters:
        """Returns the same values as the `Parameters` that the policer takes."""
        values = dict(self)
        return Parameters(
            period_ns=values.pop("period"), feedback_wait_ns=values.pop("feedback_wait"), **values
        )
