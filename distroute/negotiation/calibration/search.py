"""Moves a stencil of trials over a lattice until the best fit lies inside it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from distroute.arrays import Flags, Floats
from distroute.negotiation.calibration.regression import Sample, best_fit, uncertainty
from distroute.negotiation.calibration.surface import Point, Surface, stencil

CONFIDENCE = 0.95
FOLDS = 5

_OBSERVATIONS_EACH = 3  # for a parameter; with fewer, a misfit cannot be told from the effect of a setting
_LONGEST_MOVE = 4  # steps
_MOST_MOVES = 8
_INSIDE = 0.75  # steps from the centre
_ROUGHNESS = 0.1  # steps: a standard error for the jumps of users and routes, which no surface follows
_DIGITS = 4


class Parameter(NamedTuple):
    """Each figure is a factor on the parameter."""

    step: float  # of the lattice
    reach: float  # of the search, either way from the start
    widest: float  # the interval, either way, of a value that counts as settled
    doubt: float  # a standard error of its start, which widens the others' intervals if it is not settled
    needs: str  # what would settle it


PARAMETERS = {
    "time_sensitivity": Parameter(1.4, 30, 2.0, 2.0, "counts on roads that compete for the same trips"),
    "demand_factor": Parameter(1.08, 3, 1.3, 1.15, "more counts"),
    "capacity_factor": Parameter(1.1, 3, 1.3, 1.15, "counts, and times on congested roads"),
}

Values = dict[str, float]
# The modelled value of each observation, for each of some trials, which may run at the same time.
RunTrials = Callable[[Sequence[Values]], Sequence[Floats]]


@dataclass(frozen=True, eq=False)
class Estimate:
    values: Values  # a parameter that is not settled has its start
    intervals: dict[str, tuple[float, float]]  # of the settled ones
    unsettled: dict[str, str]  # why
    held_out_change: Floats | None  # in each modelled value, had its fold been left out of the fit


def estimate(sample: Sample, start: Values, run: RunTrials, seed: int) -> Estimate:
    """`start` has the parameters to fit, in the order in which they get the observations if those are few."""
    names = list(start)
    count = len(sample.observed)
    free = np.arange(1, len(names) + 1) * _OBSERVATIONS_EACH <= count
    few = f"there {'is only 1 observation' if count == 1 else f'are only {count} observations'}"
    unsettled = {
        name: f"{few}, and each setting that is fitted takes {_OBSERVATIONS_EACH}"
        for name, is_free in zip(names, free, strict=True)
        if not is_free
    }
    lattice = _Lattice(start, run)
    centre = np.zeros(len(names), dtype=int)
    while free.any():
        surface, x, is_astray = lattice.search(sample, centre * free, free)
        variance, leverage = uncertainty(surface, sample, x, free)
        quantile = stdtrit(count - free.sum() + 1, (1 + CONFIDENCE) / 2)
        width = np.zeros(len(names))
        width[free] = quantile * np.sqrt(variance) * lattice.steps[free]
        excess = width / lattice.logarithms("widest")
        if excess.max() <= 1 and not is_astray.any():
            doubt = (lattice.logarithms("doubt") / lattice.steps)[~free]
            variance = variance + leverage**2 @ doubt**2 + _ROUGHNESS**2
            width[free] = quantile * np.sqrt(variance) * lattice.steps[free]
            values = {name: _rounded(value) for name, value in lattice.values(x).items()}
            values |= {name: start[name] for name in unsettled}
            intervals = {
                name: (_rounded(values[name] / factor), _rounded(values[name] * factor))
                for name, factor in zip(names, np.exp(width).tolist(), strict=True)
                if name not in unsettled
            }
            return Estimate(values, intervals, unsettled, _held_out_change(surface, sample, x, free, seed))
        worst = int(np.argmax(excess if excess.max() > 1 else is_astray))
        name = names[worst]
        has_effect = np.abs(surface.slope[:, worst]).max() > 1e-6 * np.abs(surface.value).max()
        unsettled[name] = _cause(name, lattice.values(x)[name], width[worst], has_effect)
        free[worst] = False
        centre = np.rint(x).astype(int)
    return Estimate(dict(start), {}, unsettled, None)


class _Lattice:
    """Point x stands for start * step ** x. No trial is run twice."""

    def __init__(self, start: Mapping[str, float], run: RunTrials):
        self._start = start
        self._run = run
        self._modelled: dict[Point, Floats] = {}
        self.steps = self.logarithms("step")

    def logarithms(self, figure: str) -> Floats:
        return np.log([getattr(PARAMETERS[name], figure) for name in self._start])

    def values(self, x: Floats | Point) -> Values:
        factors = np.exp(self.steps * x).tolist()
        return {
            name: value * factor for (name, value), factor in zip(self._start.items(), factors, strict=True)
        }

    def search(self, sample: Sample, centre: Floats, free: Flags) -> tuple[Surface, Floats, Flags]:
        """The last surface, its best point, and the parameters whose best value still lies beyond it."""
        edge = np.floor(self.logarithms("reach") / self.steps)
        visited: set[Point] = set()
        while True:
            point = tuple(np.clip(centre, -edge, edge).astype(int).tolist())
            is_last = point in visited or len(visited) == _MOST_MOVES
            visited.add(point)
            surface = self._surface(point)
            x = best_fit(surface, sample, free, reach=1.5)
            distance = np.abs(x - point)
            if is_last or distance.max() <= _INSIDE:
                return surface, x, distance > 1.49
            far = distance.max() > 1.49
            centre = np.rint(best_fit(surface.tangent(), sample, free, _LONGEST_MOVE) if far else x)

    def _surface(self, centre: Point) -> Surface:
        if new := [point for point in stencil(centre) if point not in self._modelled]:
            self._modelled.update(zip(new, self._run([self.values(point) for point in new]), strict=True))
        return Surface.through(centre, self._modelled)


def _cause(name: str, value: float, width: float, has_effect: bool) -> str:
    needs = PARAMETERS[name].needs
    if not has_effect:
        what = "route choice affects" if name == "time_sensitivity" else "change in it affects"
        return f"no {what} the observations; it needs {needs}"
    if width > np.log(PARAMETERS[name].widest):
        factor = "over 100" if width > np.log(100) else f"{np.exp(width):.2g}"
        return f"the observations leave it uncertain by a factor of {factor} either way; it needs {needs}"
    return (
        f"the fit still improves at {value:.3g}, where the search ends; check the observations and the demand"
    )


def _held_out_change(surface: Surface, sample: Sample, x: Floats, free: Flags, seed: int) -> Floats:
    """Cross-validation, on the surface: each fold is predicted from a fit to the others."""
    fold = np.random.default_rng(seed).permutation(len(sample.observed)) % FOLDS
    change = np.zeros(len(fold))
    for number in np.unique(fold):
        kept = fold != number
        without = best_fit(surface.take(kept), sample.take(kept), free, reach=2.5)
        change[~kept] = (surface.at(without) - surface.at(x))[~kept]
    return change


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
