"""A site's own policy: the office is worth ten visitors, and the greedy are worth less."""

import numpy as np

from mpproxy.policy import Claims, Policy, max_min


class OfficeFirst(Policy):
    def shares(self, capacity: float, claims: Claims) -> np.ndarray:
        worth = np.where(claims.within("198.51.100.0/24"), 10, 1 - claims.loss / 2)
        return max_min(capacity, claims.demand, claims.weight * worth)
