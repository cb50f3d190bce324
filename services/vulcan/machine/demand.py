"""How many machines of each kind to keep warm, by how often each has been asked for."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)

# So that requests of ever new kinds cannot grow a table of demand.
MAX_KINDS = 64
_HALF_LIFE_S = 600
_MEMORY_S = 3600
_MAX_WARM = 4


@dataclass
class Demand:
    """Requests for one kind of machine, each counting half as much every ten minutes, for an hour."""

    weight: float = 0
    at: float = 0

    def now(self, now: float) -> float:
        age_s = now - self.at
        return 0 if age_s > _MEMORY_S else self.weight * math.pow(0.5, age_s / _HALF_LIFE_S)

    def add(self, now: float) -> None:
        self.weight, self.at = self.now(now) + 1, now


def allocate(wanted: Mapping[Key, tuple[float, int]], budget: int) -> dict[Key, int]:
    """How many to keep of each kind, given its demand and size: in turns, the busiest first.

    Any demand earns one machine, and each further one takes four times the demand.
    """
    targets = dict.fromkeys(wanted, 0)
    for turn in range(_MAX_WARM):
        for key, (demand, size) in sorted(wanted.items(), key=lambda item: -item[1][0]):
            if math.log(1 + demand, 4) > turn and size <= budget:
                targets[key] += 1
                budget -= size
    return targets
