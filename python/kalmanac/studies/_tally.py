"""What has been summed so far, in a form whose bits do not depend on how the work was shared."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..core._arrays import Floats

LEAST_CHUNK = 16  # runs; a whole number of groups on every instruction set


def power_of_two_above(count: int) -> int:
    return max(LEAST_CHUNK, 1 << (count - 1).bit_length())


@dataclass
class Share:
    """The `size` runs from `first`, or as many of them as the study has: a node of the tree."""

    first: int
    size: int
    sums: Floats
    extremes: Floats  # (filters, 2, 2): the worst RMSE, then minus the earliest step, with its run
    by_run: Floats | None  # (filters, 2, runs): the RMSE, and the step of divergence


def no_extremes(filters: int) -> Floats:
    return np.tile([-np.inf, -1.0], (filters, 2, 1))


@dataclass
class Tally:
    """The upper levels of the tree in `kalmanac::PairwiseSum`, for the runs `first` to `last`."""

    first: int
    last: int
    extremes: Floats
    by_run: Floats | None
    nodes: dict[tuple[int, int], Floats] = field(default_factory=dict)

    @classmethod
    def empty(cls, first: int, last: int, filters: int, keep_runs: bool) -> "Tally":
        by_run = np.zeros((filters, 2, last - first)) if keep_runs else None
        return cls(first, last, no_extremes(filters), by_run)

    def add(self, share: Share) -> None:
        """Ctrl-C may come between any two lines. The share counts only from the last, and until
        then has changed nothing that doing it again would not."""
        if self.by_run is not None and share.by_run is not None:
            start = share.first - self.first
            self.by_run[..., start : start + share.by_run.shape[2]] = share.by_run
        (value, run), (best, best_run) = share.extremes.T, self.extremes.T
        better = (value > best) | ((value == best) & (run < best_run))
        self.extremes = np.where(better.T[..., None], share.extremes, self.extremes)
        nodes, first, size, sums = dict(self.nodes), share.first, share.size, share.sums
        while (sibling := nodes.pop((first ^ size, size), None)) is not None:
            first, size, sums = first & ~size, 2 * size, sums + sibling
        self.nodes = nodes | {(first, size): sums}

    @property
    def done(self) -> int:
        return sum(min(size, self.last - first) for first, size in self.nodes)

    def gaps(self, largest: int) -> Iterator[tuple[int, int]]:
        """The first run and the size of each node that is still to do."""
        at = self.first
        for start, length in [*sorted(self.nodes), (self.last, 0)]:
            while at < start:
                size = min(largest, at & -at or largest)
                while length and at + size > start:
                    size //= 2
                yield at, size
                at += size
            at = start + length

    def total(self, size: int) -> Share:
        *rest, sums = (self.nodes[key] for key in sorted(self.nodes))
        for node in reversed(rest):
            sums = sums + node
        return Share(self.first, size, sums, self.extremes, self.by_run)
