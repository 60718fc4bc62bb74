"""A custom policy, which premium.yaml uses.

Each sender in the office's network has ten times the usual weight. Any other sender's weight falls
as its loss rate rises, down to half.
"""

import numpy as np

from mpproxy.policy import Claims, Policy, max_min


class OfficeFirst(Policy):
    def shares(self, capacity: float, claims: Claims) -> np.ndarray:
        worth = np.where(claims.within("198.51.100.0/24"), 10, 1 - claims.loss / 2)
        return max_min(capacity, claims.demand, claims.weight * worth)
