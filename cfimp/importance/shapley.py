"""Shapley values of a group's members, in the game A -> I(A) of their importance.

References
----------
Shapley (1953). A value for n-person games. In Contributions to the Theory of Games II.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from math import fsum

import numpy as np

# Each subset costs one forest variant. Six members have 63 subsets; larger groups sample orders, within
# about as many subsets as seven members would need.
MAX_EXACT_MEMBERS = 6
SUBSET_BUDGET = 128


@dataclass(frozen=True)
class Plan:
    """The orders in which a group's members are dropped."""

    members: tuple[str, ...]
    orders: tuple[tuple[str, ...], ...]

    @property
    def subsets(self) -> list[frozenset[str]]:
        """The non-empty subsets whose importance `shares` needs, the whole group included."""
        prefixes = (frozenset(order[: k + 1]) for order in self.orders for k in range(len(order)))
        return list(dict.fromkeys(prefixes))

    def shares(self, value: Mapping[frozenset[str], float]) -> dict[str, float]:
        """Average what each member adds over the orders. The shares sum to the group's value."""
        gains: dict[str, list[float]] = {member: [] for member in self.members}
        for order in self.orders:
            before = 0.0
            for k, member in enumerate(order):
                after = value[frozenset(order[: k + 1])]
                gains[member].append(after - before)
                before = after
        return {member: fsum(added) / len(added) for member, added in gains.items()}


def plan(members: tuple[str, ...], seed: int) -> Plan:
    """Choose the orders for a group: all of them for a small group, else a seeded sample.

    Sampled orders come with their reverses, which makes the shares exact when members interact or stand
    in for each other only in pairs.

    Examples
    --------
    >>> value = {frozenset("a"): 0.0, frozenset("b"): 0.5, frozenset("ab"): 1.0}
    >>> plan(("a", "b"), seed=0).shares(value)
    {'a': 0.25, 'b': 0.75}
    """
    if len(members) <= MAX_EXACT_MEMBERS:
        return Plan(members, tuple(permutations(members)))
    rng = np.random.default_rng(seed)
    pairs = max(1, SUBSET_BUDGET // (2 * len(members)))
    orders = [tuple(members[k] for k in rng.permutation(len(members))) for _ in range(pairs)]
    return Plan(members, (*orders, *(order[::-1] for order in orders)))
