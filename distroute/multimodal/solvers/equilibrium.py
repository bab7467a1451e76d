"""The riders' logit equilibrium, for given fares and empty flows."""

from dataclasses import replace
from functools import cache

import numpy as np

from distroute.arrays import Floats
from distroute.executor import IN_PROCESS, Executor
from distroute.multimodal.piecewise_costs import with_empty_flow
from distroute.multimodal.problem import Problem
from distroute.network.equilibrium import Equilibrium, Loading, logit_equilibrium
from distroute.network.route_loading import RouteLoader
from distroute.progress import Progress, silent

_DENSE_LINKS = 1500  # up to here one pass for the whole response beats a pass for each product with it


class RiderEquilibrium:
    def __init__(self, problem: Problem, executor: Executor = IN_PROCESS, base: Floats | None = None):
        """`base` adds to the routes' utilities."""
        self.problem = problem
        self.loader = RouteLoader(problem.routes, problem.system.demand.volume, executor, base=base)

    def solve(self, fare: Floats, empty: Floats | None = None, progress: Progress = silent) -> Equilibrium:
        """Solve x = A h(t(x)) by Newton's method. `empty` flows, if given, congest the roads."""
        problem, settings = self.problem, self.problem.settings
        costs = problem.costs if empty is None else with_empty_flow(problem.costs, empty)
        if settings.beta_time == 0:
            flow = self.loader.load(-settings.beta_fare * fare).flow
            return Equilibrium(flow, costs.time(flow), 0.0, 0, True)
        found = logit_equilibrium(
            costs,
            lambda time: self._loading(problem.utility(time, fare)),
            tolerance=settings.tolerance,
            max_iterations=settings.max_iterations,
            progress=progress,
        )
        # Round-off grows with the times and with their pull on the flows, so a near miss is no failure.
        reach = settings.tolerance * float(found.time.max(initial=1.0))
        return replace(found, converged=found.residual <= reach)

    def _loading(self, utility: Floats) -> Loading:
        beta, links = self.problem.settings.beta_time, self.problem.system.congesting
        load, response = self.loader.load(utility), cache(lambda: self.loader.response(utility, links))

        def diversion(rise: Floats) -> Floats:
            if len(links) > _DENSE_LINKS:
                return beta * self.loader.change(utility, rise)
            # The solver's guess at the flow on a link with a fixed time changes nothing.
            fall = np.zeros(len(rise))
            fall[links] = beta * (response() @ rise[links])
            return fall

        return Loading(load.flow, load.logsum / beta, diversion)
