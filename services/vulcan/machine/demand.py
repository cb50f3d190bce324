"""Decides how many machines of each kind to have warm, by how often each kind has been asked for."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)

# A table of demand has at most this many entries, so that requests of ever new kinds cannot make it grow.
MAX_KINDS = 64
_HALF_LIFE_S = 600
_FORGOTTEN_AFTER_S = 3600
_MAX_WARM_OF_A_KIND = 4
# Each further machine of a kind takes this many times the demand.
_DEMAND_FACTOR = 4


@dataclass
class Demand:
    """A fading count of the requests for one kind of machine.

    A request counts half as much every ten minutes, and an hour after the latest one they are all forgotten.
    """

    # The count had this value at the time `at`, which is that of the latest request.
    weight: float = 0
    at: float = 0

    def now(self, now: float) -> float:
        """Return what the count has faded to by this time."""
        age_s = now - self.at
        if age_s > _FORGOTTEN_AFTER_S:
            return 0
        return self.weight * math.pow(0.5, age_s / _HALF_LIFE_S)

    def add(self, now: float) -> None:
        """Count one request that was made at this time."""
        self.weight = self.now(now) + 1
        self.at = now


def allocate(wanted: Mapping[Key, tuple[float, int]], budget: int) -> dict[Key, int]:
    """Return how many machines of each kind to have warm, given each kind's demand and the size of one machine.

    The budget is handed out in rounds, one machine to a kind and the busiest kind first. Any demand earns one machine,
    and each further one takes four times the demand.
    """
    targets = dict.fromkeys(wanted, 0)
    busiest_first = sorted(wanted, key=lambda key: wanted[key][0], reverse=True)
    for round_number in range(_MAX_WARM_OF_A_KIND):
        for key in busiest_first:
            demand, size = wanted[key]
            earns_another = math.log(1 + demand, _DEMAND_FACTOR) > round_number
            if earns_another and size <= budget:
                targets[key] += 1
                budget -= size
    return targets
