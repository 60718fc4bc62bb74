"""The policer's parameters. The defaults are those of the paper's table."""

from dataclasses import dataclass

from mpproxy.core.base.units import SECOND


@dataclass(frozen=True, slots=True)
class Parameters:
    period_ns: int = 4 * SECOND  # D_p
    max_samples: int = 128  # Th_cap
    feedback_wait_ns: int = SECOND  # Th_rtt
    loss_threshold: float = 0.05  # Th_slr^drop
    history_weight: float = 0.8  # Beta
    min_packets: int = 5  # Th_lpass
    slr_batch: int = 100  # S_slr
