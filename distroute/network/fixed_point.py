"""The equilibrium of choosers who are not logit, and so have no function that it minimises."""

from collections.abc import Callable

import numpy as np

from distroute.arrays import Floats
from distroute.network.costs import LinkCosts
from distroute.network.equilibrium import Equilibrium, Loading, newton_direction

_MOST_ITERATIONS = 200
_HALVINGS = 25


def fixed_point(
    costs: LinkCosts, load: Callable[[Floats], Loading], *, start: Floats, tolerance: float
) -> Equilibrium:
    """Solve flow = load(time(flow)) by Newton steps, each shortened until the two sides come closer."""
    flow, loading = start, load(costs.time(start))
    for iteration in range(_MOST_ITERATIONS):  # noqa: B007
        if np.abs(costs.time(loading.flow) - costs.time(flow)).max() <= tolerance:
            break
        excess = flow - loading.flow
        direction = newton_direction(flow, loading.diversion, np.maximum(costs.slope(flow), 0.0), excess)
        for length in 0.5 ** np.arange(_HALVINGS):
            trial = np.maximum(flow + length * direction, 0.01 * flow)
            answer = load(costs.time(trial))
            if np.linalg.norm(trial - answer.flow) < (1 - 1e-4 * length) * np.linalg.norm(excess):
                flow, loading = trial, answer
                break
        else:
            break
    residual = float(np.abs(costs.time(loading.flow) - costs.time(flow)).max())
    return Equilibrium(loading.flow, costs.time(flow), residual, iteration, residual <= tolerance)
