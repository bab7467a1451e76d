"""Some pairs of a real scenario, with the other traffic as background flow."""

from dataclasses import dataclass, replace

from distroute.arrays import Ints, members
from distroute.executor import Executor
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand
from distroute.network.graph import Network
from distroute.network.routes import RouteSet
from distroute.pricing.problem import Problem
from distroute.progress import Progress


@dataclass(frozen=True, eq=False)
class Corridor:
    network: Network
    costs: LinkCosts  # of every link, in vehicles
    demand: Demand  # of every pair
    chosen: Ints  # the priced pairs, among those of `demand`
    routes: RouteSet
    links: Ints  # those on the routes
    vehicles_per_traveller: float
    problem: Problem  # as yet without the other traffic

    @property
    def route_links(self) -> list[list[str]]:
        ids = self.network.link_ids
        return [[ids[link] for link in self.routes.links_of(r)] for r in range(self.routes.route_count)]

    def loaded(self, gap: float, executor: Executor, progress: Progress) -> tuple[Problem, list[str]]:
        """The problem amid the other pairs' flows in the user equilibrium of all demand; and any warnings."""
        if len(self.chosen) == len(self.demand.volume):
            return self.problem, []
        from distroute.assignment.problem import Problem as Traffic
        from distroute.assignment.solvers.deterministic import solve_deterministic

        traffic = Traffic.of_demand(self.network, self.costs, self.demand)
        found = solve_deterministic(traffic, gap=gap, executor=executor, progress=progress)
        others = found.route_flow.copy()
        others[members(found.routes.pair_start, self.chosen)] = 0.0
        background = (others @ found.routes.incidence)[self.links] / self.vehicles_per_traveller
        costs = replace(self.problem.costs, background=self.problem.costs.background + background)
        short = f"The background equilibrium stopped at a relative gap of {found.relative_gap:.2g}."
        return replace(self.problem, costs=costs), [] if found.converged else [short]
