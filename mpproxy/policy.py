"""For writing a site's own policy. With `mpproxy.client`, this is the whole public Python API."""

from abc import ABC, abstractmethod

from numpy.typing import ArrayLike

from mpproxy.core.shares.claims import Claims
from mpproxy.core.shares.policies import max_min

__all__ = ["Claims", "Policy", "max_min"]


class Policy(ABC):
    """Is made with no arguments, once for requests and once for packets."""

    @abstractmethod
    def shares(self, capacity: float, claims: Claims) -> ArrayLike:
        """A share for each sender, in the unit of the capacity."""
