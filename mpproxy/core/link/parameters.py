"""The policer's parameters. The defaults are the paper's."""

from dataclasses import dataclass

from mpproxy.core.base.units import SECOND


@dataclass(frozen=True, slots=True)
class Parameters:
    """Each comment starts with the paper's symbol."""

    period_ns: int = 4 * SECOND  # D_p: the length of a detection period.
    max_samples: int = 128  # Th_cap: the distinct capabilities for one sender in a period.
    feedback_wait_ns: int = SECOND  # Th_rtt: how long to wait for a capability to return.
    loss_threshold: float = 0.05  # Th_slr^drop: an SLR or an LLR from here up counts as lossy.
    history_weight: float = 0.8  # Beta: the weight of the old LLR in the new one.
    min_packets: int = 5  # Th_lpass: a period with fewer packets counts as having no loss.
    slr_batch: int = 100  # S_slr: the capabilities in one measurement of the SLR.
