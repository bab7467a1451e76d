"""One case of a stress test: its world, and what the offers save there."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.problem import Problem
from distroute.negotiation.stress.settings import Change
from distroute.negotiation.users.population import Uptake, cut_runs
from distroute.network.graph import Network


class CaseOutcome(NamedTuple):
    share_saved: float
    incentive_cost: float
    share_saved_net: float
    converged: bool


@dataclass(frozen=True, eq=False)
class World:
    """A changed problem. Its users stay as they are, so it counts trips and money in units of its own.

    More trips for each user are narrower roads. Higher betas are a higher logit scale and smaller offers.
    """

    problem: Problem
    trips_a_user: float = 1.0
    money_a_unit: float = 1.0

    def changed(self, change: Change, incident_link: str) -> "World":
        kind, factor, link = change
        problem = self.problem
        if kind == "scale":
            return self._with(logit_scale=factor * problem.logit_scale)
        if kind == "demand":
            return replace(
                self._with(costs=problem.costs.scaled(1 / factor)), trips_a_user=factor * self.trips_a_user
            )
        if kind == "beta":
            sharper = self._with(logit_scale=factor * problem.logit_scale)
            return replace(sharper, money_a_unit=factor * self.money_a_unit)
        if kind == "participation":
            return self._with(uptake=_uptake(problem, factor))
        factors = np.full(problem.network.link_count, factor if kind == "capacity" else 1.0)
        if kind == "incident":
            factors[problem.network.link_index[link or incident_link]] = factor
        return self._with(costs=problem.costs.with_capacity(factors))

    def outcome(self, before: OfferEquilibrium, after: OfferEquilibrium) -> CaseOutcome:
        whole = before.costs.travel_time or 1.0
        saved = before.costs.travel_time - after.costs.travel_time
        paid = self.money_a_unit * after.costs.incentive_cost
        return CaseOutcome(
            share_saved=saved / whole,
            incentive_cost=self.trips_a_user * paid,
            share_saved_net=(saved - paid / self.problem.value_of_time) / whole,
            converged=before.equilibrium.converged and after.equilibrium.converged,
        )

    def _with(self, **changes: Any) -> "World":
        return replace(self, problem=replace(self.problem, **changes))


def most_delayed_link(problem: Problem, flow: Floats) -> str:
    """The link on which the users together lose most time against its empty state."""
    costs = problem.costs
    delay = flow * (costs.time(flow) - costs.time(-costs.background))
    return problem.network.link_ids[int(delay.argmax())]


def require_known_links(network: Network, case: str, changes: list[Change]) -> None:
    for change in changes:
        if change.link is not None and change.link not in network.link_index:
            raise InputError(f"cases: {case!r}: {change.link!r} is not a link of the network; give a link_id")


def _uptake(problem: Problem, factor: float) -> Uptake:
    """Participants drop out, or the others join, each in the same part; so nothing need be drawn."""
    users = problem.users
    inside = sum(int(users.loader(runs)()[1].sum()) for _, runs in cut_runs(users.runs, 2**20))
    outside = len(users) - inside
    wanted = factor * (problem.uptake.of_participants * inside + problem.uptake.of_others * outside)
    if wanted <= inside or not outside:
        return Uptake(min(wanted / max(inside, 1), 1.0), 0.0)
    return Uptake(1.0, min((wanted - inside) / outside, 1.0))
