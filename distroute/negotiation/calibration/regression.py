"""Robust weighted least squares on a surface.

An observation's error is taken to grow with its modelled value m: r = (observed - m) / (sigma (m + floor)).
Counts and times each have their own sigma, which is estimated. Huber's weights keep a miscoded count from
deciding the fit.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import lsq_linear

from distroute.arrays import Flags, Floats
from distroute.negotiation.calibration.surface import Surface

_FLOOR = 0.1  # of the mean of a kind, so that a nearly empty link does not outweigh the others
_USUAL_SIGMA = 0.1  # counts as one more residual, since a few observations can fit well by chance
_HUBER = 2.0  # residuals beyond this many sigmas pull no harder
_RIDGE = 0.01  # holds a parameter that nothing depends on at its start; in sigmas a step
_MOST_PASSES = 50
_SETTLED = 1e-4  # steps


@dataclass(frozen=True, eq=False)
class Sample:
    observed: Floats
    is_count: Flags

    def take(self, rows: Flags) -> Self:
        return type(self)(self.observed[rows], self.is_count[rows])

    def errors(self, modelled: Floats, fitted: int) -> Floats:
        """The standard error of each observation, where `fitted` parameters have been fitted to them."""
        error = np.empty(len(modelled))
        for rows in (self.is_count, ~self.is_count):
            if not rows.any():
                continue
            size = np.maximum(modelled[rows], 0) + _FLOOR * (self.observed[rows].mean() or 1.0)
            squares = ((self.observed[rows] - modelled[rows]) / size) ** 2
            freedom = max(rows.sum() * (1 - fitted / len(rows)), 0) + 1
            variance = (np.minimum(squares, 1.0).sum() + _USUAL_SIGMA**2) / freedom
            for _ in range(5):  # outliers count as if they lay at the edge
                variance = (np.minimum(squares, 9 * variance).sum() + _USUAL_SIGMA**2) / freedom
            error[rows] = np.sqrt(variance) * size
        return error


class Uncertainty(NamedTuple):
    """In steps, for the free parameters."""

    variance: Floats
    leverage: Floats  # (free, held): how far each would move if a held parameter were a step higher


def best_fit(surface: Surface, sample: Sample, free: Flags, reach: float) -> Floats:
    """The best point within `reach` steps of the centre, by Gauss-Newton steps with fresh weights."""
    x = surface.centre.copy()
    ridge = _RIDGE * np.eye(int(free.sum()))
    for _ in range(_MOST_PASSES if free.any() else 0):
        residual, jacobian = _standardised(surface, sample, x, free)
        root = np.sqrt(_huber_weights(residual))
        # minimise |root (residual - jacobian move)|^2 + |ridge (x + move)|^2
        matrix = np.vstack([root[:, None] * jacobian[:, free], ridge])
        target = np.concatenate([root * residual, -ridge @ x[free]])
        room = (surface.centre - x)[free]
        move = lsq_linear(matrix, target, bounds=(room - reach, room + reach), method="bvls").x
        x[free] += move
        if np.abs(move).max() < _SETTLED:
            break
    return x


def uncertainty(surface: Surface, sample: Sample, x: Floats, free: Flags) -> Uncertainty:
    """The larger of the usual variance and the sandwich estimate, which does not trust the errors' sizes."""
    residual, whole = _standardised(surface, sample, x, free)
    jacobian = whole[:, free]
    inside = jacobian * (np.abs(residual) <= _HUBER)[:, None]
    # usual = (J' J)^-1, over the observations that are no outliers
    usual = np.linalg.inv(inside.T @ jacobian + _RIDGE**2 * np.eye(jacobian.shape[1]))
    # sandwich = usual (sum_i J_i J_i' psi_i^2 / (1 - h_i)^2) usual, with psi the clipped residual
    influence = np.einsum("ip,pq,iq->i", inside, usual, inside)
    pull = jacobian * (np.clip(residual, -_HUBER, _HUBER) / np.maximum(1 - influence, 0.05))[:, None]
    sandwich = usual @ pull.T @ pull @ usual
    return Uncertainty(np.maximum(usual.diagonal(), sandwich.diagonal()), -usual @ inside.T @ whole[:, ~free])


def _standardised(surface: Surface, sample: Sample, x: Floats, free: Flags) -> tuple[Floats, Floats]:
    """The residuals, and the Jacobian in all parameters, in standard errors."""
    modelled = surface.at(x)
    # A sharp bend is mostly a route that came or went between trials, so the surface is that unsure.
    error = np.sqrt(sample.errors(modelled, int(free.sum())) ** 2 + (surface.bend**2).sum(axis=(1, 2)))
    return (sample.observed - modelled) / error, surface.jacobian(x) / error[:, None]


def _huber_weights(residual: Floats) -> Floats:
    return _HUBER / np.maximum(np.abs(residual), _HUBER)
