"""The log-likelihood of trips, with its exact gradient."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Floats, sum_by
from distroute.choice.problem import Journeys
from distroute.choice.solvers.plan import Plan, Solver
from distroute.executor import IN_PROCESS, Executor


class LikelihoodPoint(NamedTuple):
    value: float
    gradient: Floats  # by every coefficient, free or not
    by_trip: Floats  # log-probabilities, of trips with weight 0 too
    use: Floats  # with one scale, the expected use of each move


class Likelihood:
    def __init__(
        self, plan: Plan, trips: Journeys, executor: Executor = IN_PROCESS, weight: Floats | None = None
    ):
        self.model, self.solver = plan.model, Solver(plan, executor)
        self.weight = np.ones(len(trips)) if weight is None else weight
        shape = len(trips), len(self.model.moves.target)
        self._made = csr_array((np.ones(len(trips.path)), trips.path, trips.path_start), shape=shape)
        self.counts = self.weight @ self._made

    def __call__(self, coefficients: Floats) -> LikelihoodPoint:
        """L = sum of ln P(trip), and its gradient. Raises NoSolutionError where the model diverges."""
        model, source = self.model, self.model.moves.source
        utilities = model.at(coefficients)
        solution = self.solver(utilities, self.weight, paths=True)
        inverse = 1 / utilities.scale[source]
        scaled = utilities.utility * inverse
        by_trip = self._made @ scaled - solution.value
        by_beta = (self.counts * inverse - solution.use) @ model.x / model.mu
        by_scale = sum_by(source, self.counts * scaled, len(utilities.scale)) + solution.scale_use
        gradient = np.concatenate([by_beta, -by_scale @ model.y])
        return LikelihoodPoint(float(self.weight @ by_trip), gradient, by_trip, solution.use)

    def magnitudes(self) -> tuple[Floats, Floats]:
        """A typical size of each coefficient's attribute, and its observed total in multiples of that.

        With these, steps and thresholds do not depend on the user's units.
        """
        model, made = self.model, self.counts > 0
        attributes = np.abs(np.column_stack([model.x / model.mu, model.y[model.moves.source]]))
        sizes = np.ones(len(model.names))
        for j, column in enumerate(attributes.T):
            for seen in (column[column > 0], column[made & (column > 0)]):
                sizes[j] = np.median(seen) if len(seen) else sizes[j]
        return sizes, self.counts @ attributes / sizes
