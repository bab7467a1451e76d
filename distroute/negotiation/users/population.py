"""All the users of a problem. Head counts are always at hand; betas are drawn or fetched where needed."""

import hashlib
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets

if TYPE_CHECKING:
    import polars as pl

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_STRIDE = 2**16  # users; a shorter gap in a stream is drawn and dropped, which is cheaper than a jump


class Uptake(NamedTuple):
    """The part of each user's trip that gets the offers. Only a stress test has any but `AS_STATED`."""

    of_participants: float
    of_others: float  # above 0 only if that of the participants is 1


AS_STATED = Uptake(1.0, 0.0)


class Runs(NamedTuple):
    """Some users, as rising runs of consecutive numbers. Users are numbered from 0, pair after pair."""

    first: Ints
    counts: Ints

    @property
    def numbers(self) -> Ints:
        return np.arange(self.counts.sum()) + np.repeat(self.first - offsets(self.counts)[:-1], self.counts)


# Some users' betas, whether each takes part, and in a peak their preferred arrivals.
UserData = tuple[np.ndarray, ...]
Loader = Callable[[], UserData]


class Population:
    """Pair w has the users `start[w]:start[w + 1]`, at least one. This class knows nothing else of them."""

    start: Ints
    is_at_hand = False  # whether `take` works in this process

    def __init__(self, start: Ints):
        self.start = start

    def __len__(self) -> int:
        return int(self.start[-1])

    @property
    def counts(self) -> Ints:
        return np.diff(self.start)

    @property
    def participation(self) -> float:
        """The share of the users who take part, or of a sample the share that is expected to."""
        raise NotImplementedError

    def loader(self, runs: Runs) -> Loader:
        """A function that can be sent to another process, and holds no more than these users."""
        raise NotImplementedError

    def take(self, runs: Runs) -> "Users":
        """These users in memory, with a pair for each run."""
        raise NotImplementedError("the users' own data are not in this process")

    def taker(self, runs: Runs) -> Callable[[], "Users"]:
        """`take`, as a function that can be sent to another process."""
        return partial(copy, self.take(runs))

    def digest(self) -> str:
        """What a checkpoint must know of the users' own data. A sample's follow from the settings."""
        return ""

    def mean_beta(self) -> float:
        parts = (self.loader(runs)()[0].sum() for _, runs in cut_runs(self.runs, 2**20))
        return float(sum(parts)) / len(self)

    @property
    def runs(self) -> Runs:
        return Runs(self.start[:-1], self.counts)

    @cached_property
    def in_memory(self) -> "Users":
        return self.take(self.runs)

    @cached_property
    def ids(self) -> "pl.Series":
        return self.in_memory.ids

    @cached_property
    def alpha(self) -> Floats:
        return self.in_memory.alpha

    @cached_property
    def beta(self) -> Floats:
        return self.in_memory.beta

    @cached_property
    def participates(self) -> Flags:
        return self.in_memory.participates

    @cached_property
    def arrival(self) -> Floats | None:
        """In a peak: when each would like to arrive, in minutes after midnight."""
        return self.in_memory.arrival


class Users(Population):
    """Users whose data are in this process. Without `participates`, everyone does."""

    is_at_hand = True

    def __init__(
        self,
        ids: "pl.Series",
        start: Ints,
        alpha: Floats,
        beta: Floats,
        participates: Flags | None = None,
        arrival: Floats | None = None,
    ):
        self.ids = ids
        self.start = start
        self.alpha = alpha
        self.beta = beta
        self.participates = np.ones(len(beta), dtype=bool) if participates is None else participates
        self.arrival = arrival

    @property
    def data(self) -> UserData:
        return self.beta, self.participates, *(() if self.arrival is None else (self.arrival,))

    @property
    def participation(self) -> float:
        return float(self.participates.mean())

    def digest(self) -> str:
        return hashlib.sha256(b"".join(its.tobytes() for its in (self.alpha, *self.data))).hexdigest()

    def loader(self, runs: Runs) -> Loader:
        numbers = runs.numbers
        return partial(copy, tuple(values[numbers] for values in self.data))

    def take(self, runs: Runs) -> "Users":
        numbers = runs.numbers
        own = (values[numbers] for values in (self.alpha, *self.data))
        return Users(self.ids.gather(numbers), offsets(runs.counts), *own)


@dataclass(frozen=True)
class Sampler:
    """One stream holds the draw that spreads users over pairs, then every alpha, beta and arrival.

    The generator can jump, so any range of users is drawn by itself with the values that it has in the whole.
    """

    seed: int
    count: int
    alpha_range: tuple[float, float]
    beta_range: tuple[float, float]
    participation: float = 1.0
    arrivals: tuple[float, float, float] | None = None  # in a peak: the first, the most common and the last

    def take(self, runs: Runs) -> Users:
        import polars as pl

        ids = pl.Series(runs.numbers + 1).cast(pl.String)
        return Users(ids, offsets(runs.counts), self._uniform(1, self.alpha_range, runs), *self.load(runs))

    def load(self, runs: Runs) -> UserData:
        beta = self._uniform(1 + self.count, self.beta_range, runs)
        if self.participation == 1:
            participates = np.ones(len(beta), dtype=bool)
        else:
            participates = draw_participants(runs.numbers, self.participation, self.seed)
        return (beta, participates, self.draw_arrivals(runs)) if self.arrivals else (beta, participates)

    def draw_arrivals(self, runs: Runs) -> Floats:
        """From the triangular distribution, to the second, as a file holds them."""
        assert self.arrivals
        rank = self._uniform(1 + 2 * self.count, (0.0, 1.0), runs)
        return np.rint(60 * triangle_quantiles(self.arrivals, rank)) / 60

    def _uniform(self, skip: int, limits: tuple[float, float], runs: Runs) -> Floats:
        ends = runs.first + runs.counts
        start = offsets(runs.counts)
        values = np.empty(start[-1])
        window = runs.first // _STRIDE
        cuts = np.flatnonzero(np.diff(window, prepend=-1, append=-1)).tolist()
        for a, b in pairwise(cuts):
            first = int(runs.first[a])
            random = np.random.Generator(np.random.PCG64(self.seed).advance(skip + first))
            drawn = random.uniform(*limits, int(ends[b - 1]) - first)
            is_whole = len(drawn) == start[b] - start[a]
            own = drawn if is_whole else drawn[Runs(runs.first[a:b] - first, runs.counts[a:b]).numbers]
            values[start[a] : start[b]] = own
        return values


class SampledUsers(Population):
    is_at_hand = True

    def __init__(self, start: Ints, sampler: Sampler):
        self.start = start
        self.sampler = sampler

    @property
    def participation(self) -> float:
        return self.sampler.participation

    def loader(self, runs: Runs) -> Loader:
        return partial(self.sampler.load, runs)

    def take(self, runs: Runs) -> Users:
        return self.sampler.take(runs)

    def taker(self, runs: Runs) -> Callable[[], Users]:
        return partial(self.sampler.take, runs)


def triangle_quantiles(corners: tuple[float, float, float], rank: Floats) -> Floats:
    """The values below which these shares of a triangular distribution lie."""
    first, mode, last = corners
    rising = first + np.sqrt(rank * (last - first) * (mode - first))
    falling = last - np.sqrt((1 - rank) * (last - first) * (last - mode))
    return np.where(rank * (last - first) < mode - first, rising, falling)


def spread_users(volume: Floats, count: int, random: np.random.Generator) -> Ints:
    """Systematic sampling: each pair gets its share of `count`, rounded up or down."""
    reached = np.cumsum(volume)
    reached *= count / reached[-1]
    taken = np.minimum(np.floor(reached + random.random()), count).astype(np.int64)
    taken[-1] = count
    return np.diff(taken, prepend=0)


def draw_participants(numbers: Ints, share: float, seed: int) -> Flags:
    """Which of the users with these numbers take part.

    The draws are an evenly spread sequence from a seeded start. So each pair has close to `share` of
    participants, a higher share only adds users, and any range of users can be drawn by itself.
    """
    if share == 1:
        return np.ones(len(numbers), dtype=bool)
    return (np.random.default_rng([seed, 3]).random() + _GOLDEN_RATIO * numbers) % 1 < share


def cut_runs(runs: Runs, size: int) -> list[tuple[slice, Runs]]:
    """Equal parts of at most `size` users, each with the runs that it touches. A long run is split."""
    start = offsets(runs.counts)
    count = max(-(-int(start[-1]) // size), 1)
    cuts = [int(start[-1]) * part // count for part in range(count + 1)]
    parts = []
    for low, high in pairwise(cuts):
        rows = slice(int(np.searchsorted(start, low, "right")) - 1, int(np.searchsorted(start, high)))
        own = np.clip(start[rows.start : rows.stop + 1], low, high)
        parts.append((rows, Runs(runs.first[rows] + own[:-1] - start[rows], np.diff(own))))
    return parts
