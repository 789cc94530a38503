"""Each user's radios form a star around the strongest, its root. A link's message holds all the users that cross it."""

from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import TypeVar

import numpy as np

from rxpipe import Exchange

from ..kernels.arrays import Array

T = TypeVar("T")
Exchanges = Generator[Exchange, dict[int, Array], T]


def without_radios(ranked: Array, absent: Sequence[int]) -> Array:
    """The others move up, so the next radio becomes the root."""
    if not absent:
        return ranked
    gone = np.isin(ranked, absent)
    return np.take_along_axis(np.where(gone, -1, ranked), np.argsort(gone, axis=1, kind="stable"), axis=1)


class Trees:
    """As one radio sees them. A row is a place in `users`."""

    def __init__(self, radio: int, ranked: Array) -> None:
        self.users = np.flatnonzero((ranked == radio).any(axis=1))
        self.ranked = ranked[self.users]
        roots, leaves = defaultdict(list), defaultdict(list)
        for row, (root, *others) in enumerate(self.ranked.tolist()):
            if root != radio:
                roots[root].append(row)
                continue
            for leaf in (leaf for leaf in others if leaf >= 0):
                leaves[leaf].append(row)
        # The rows that it shares with each other radio: those rooted there, and those rooted here.
        self.roots, self.leaves = ({other: np.array(each[other]) for other in sorted(each)} for each in (roots, leaves))

    def gather(self, values: Array) -> Exchanges[dict[int, Array]]:
        """Sends values [row, ...] to their roots. Gives what each leaf has sent here."""
        return (yield Exchange({root: values.take(rows, 0) for root, rows in self.roots.items()}, list(self.leaves)))

    def sum(self, values: Array) -> Exchanges[Array]:
        """The sums of values [row, ...] over each user's radios, in two transmissions for each link."""
        total = values.copy()
        for leaf, part in (yield from self.gather(values)).items():
            total[self.leaves[leaf]] += part
        sums = yield Exchange({leaf: total.take(rows, 0) for leaf, rows in self.leaves.items()}, list(self.roots))
        for root, part in sums.items():
            total[self.roots[root]] = part
        return total
