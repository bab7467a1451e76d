"""One case of a stress test: its world, and what the offers save there."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.problem import Problem
from distroute.negotiation.stress.settings import OF_A_PEAK, Change
from distroute.negotiation.users.population import Uptake, cut_runs


class CaseOutcome(NamedTuple):
    share_saved: float
    incentive_cost: float
    share_saved_net: float
    converged: bool


@dataclass(frozen=True, eq=False)
class World:
    """A changed problem. Its users stay as they are, so it counts trips and money in units of its own.

    More trips for each user are narrower roads. Higher betas are a higher logit scale and smaller offers.
    Later preferred arrivals are earlier slots.
    """

    problem: Problem
    trips_a_user: float = 1.0
    money_a_unit: float = 1.0
    slots_before: int = 0  # that were added to a peak, so that its travellers can follow a shift
    slots_after: int = 0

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
        if kind == "shift":
            return self._shifted(factor)
        if kind in OF_A_PEAK:
            value = factor * getattr(problem.peak, kind)
            if kind == "early" and value >= 1:
                raise InputError(
                    f"cases: early x{factor:g} makes a minute early cost {value:g} minutes of travel, so "
                    "that travellers would rather queue; keep it below 1"
                )
            return self.with_peak(**{kind: min(value, 1.0) if kind == "nesting" else value})
        factors = np.full(problem.network.link_count, factor if kind == "capacity" else 1.0)
        if kind == "incident":
            factors[problem.network.link_index[link or incident_link]] = factor
        return self._with(costs=problem.costs.with_capacity(factors))

    def with_peak(self, **changes: Any) -> "World":
        assert self.problem.peak
        return self._with(peak=replace(self.problem.peak, **changes))

    def held(self, offers: Floats) -> Floats:
        """The negotiation's offers in this world. An added slot has none, unless all slots have the same."""
        if peak := self.problem.peak:
            by_route = offers.reshape(self.problem.routes.route_count, -1)
            added = (0, 0), (self.slots_before, self.slots_after)
            offers = np.pad(by_route, added, "edge" if peak.offers == "routes" else "constant").ravel()
        return offers / self.money_a_unit

    def first_guess(self, flow: Floats) -> Floats:
        """From the negotiation's flows, which in a peak are (links, slots)."""
        if not (peak := self.problem.peak):
            return flow
        return np.pad(flow, ((0, 0), (self.slots_before, peak.cells)))[:, : peak.cells].ravel()

    def outcome(self, before: OfferEquilibrium, after: OfferEquilibrium) -> CaseOutcome:
        whole = before.costs.spent or 1.0
        saved = before.costs.spent - after.costs.spent
        tastes = before.costs.tastes - after.costs.tastes
        paid = self.money_a_unit * after.costs.incentive_cost
        return CaseOutcome(
            share_saved=saved / whole,
            incentive_cost=self.trips_a_user * paid,
            share_saved_net=(saved + tastes - paid / self.problem.value_of_time) / whole,
            converged=before.equilibrium.converged and after.equilibrium.converged,
        )

    def _shifted(self, minutes: float) -> "World":
        """Everyone would like to arrive this much later, while the offers keep their clock times."""
        peak = self.problem.peak
        assert peak
        added = math.ceil(abs(minutes) / peak.slot_minutes)
        before = added if minutes < 0 else 0
        longer = self.with_peak(
            first_slot=peak.first_slot - minutes - before * peak.slot_minutes,
            slots=peak.slots + added,
            cells=peak.cells + added,
        )
        return replace(
            longer, slots_before=self.slots_before + before, slots_after=self.slots_after + added - before
        )

    def _with(self, **changes: Any) -> "World":
        return replace(self, problem=replace(self.problem, **changes))


def most_delayed_link(problem: Problem, flow: Floats) -> str:
    """The link on which the users together lose most time against its empty state."""
    costs = problem.costs
    if problem.peak:
        time = problem.link_model.time(flow).reshape(costs.size, -1)
        delay = (flow.reshape(time.shape) * (time - costs.free_flow_time[:, None])).sum(axis=1)
    else:
        delay = flow * (costs.time(flow) - costs.time(-costs.background))
    return problem.network.link_ids[int(delay.argmax())]


def require_possible(problem: Problem, case: str, changes: list[Change]) -> None:
    for change in changes:
        if change.kind in OF_A_PEAK and not problem.peak:
            raise InputError(f"cases: {case!r}: {change.kind} needs a result that was negotiated with --peak")
        if change.link is not None and change.link not in problem.network.link_index:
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
