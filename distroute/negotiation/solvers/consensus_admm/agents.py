"""Steps 2 and 3 of a round for some like agents: minimise locally, then update the multipliers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.negotiation.solvers.consensus_admm import pair_step
from distroute.negotiation.solvers.consensus_admm.pair_data import Block, workspace
from distroute.negotiation.solvers.consensus_admm.roads import Roads
from distroute.negotiation.solvers.consensus_admm.scope import Scope
from distroute.negotiation.solvers.consensus_admm.site_step import SiteProblem

ACCURACY = 1e-3  # of a local minimisation: the share of its gain that it may leave
_OTHERS, _OWN = 3.0, 1.5  # rho of such copies, as multiples of the curvature that flows bring to a term
_LOGARITHM, _SITE = 1.5, 0.05  # more for own copies, as multiples of the curvature of f ln f and of E
_TRAVEL = 0.4  # a user's term is mostly convex in the flows, so it needs less than its full weight
# An agent whose prices swing back by this share of their last move, at a gap above the second figure,
# raises its penalties by the third.
_SWING, _QUIET, _CAUTION = 0.7, 1e-3, 1.1


@dataclass(frozen=True, eq=False)
class Heard:
    """What each agent last heard from the coordinator."""

    own: Floats  # the consensus on its own cells; a row of zeros is a member who is not there
    others: Floats
    penalty_factor: Floats  # by agent: a factor on every penalty
    term: Floats  # by agent: K of the soft minimum, or for a site what E is worth in travel time


@dataclass(eq=False)
class Copies:
    """What agents keep between rounds.

    After any minimisation, the multiplier of an other copy is minus the sum of `price` over the links that
    it loads, so the prices stand for all of those.
    """

    own: Floats
    multiplier: Floats
    price: Floats
    price_change: Floats  # in the last step
    caution: Floats  # by agent: its own factor on its penalties

    @classmethod
    def at(cls, scope: Scope, own: Floats) -> Self:
        price = np.zeros(len(scope.links))
        return cls(own.copy(), np.zeros(len(own)), price, price.copy(), np.ones(scope.agent_count))


@dataclass(frozen=True, eq=False)
class Proposal:
    """copy + multiplier / rho for every copy, and what the coordinator needs to weigh them by rho."""

    own: Floats
    others: Floats
    own_weight: Floats
    penalty_factor: Floats  # by agent; times `Penalties.run` it is rho of its other copies
    gap: Floats  # by agent: from the consensus, summed over its own copies, plus the mean over the others


@dataclass(frozen=True, eq=False)
class Penalties:
    """Rho at a penalty_factor of 1. It follows the curvature of each term, which makes it free of units."""

    run: Floats
    own: Floats
    compliance: Floats


@dataclass(frozen=True, eq=False)
class _Task:
    """The local problems of a round."""

    heard: Heard
    going: Flags  # by agent
    present: Flags  # by member
    load: Floats  # what the consensus on the other cells puts on the links
    compliance: Floats
    target: Floats  # of the own copies: consensus - multiplier / rho
    weight: Floats


class Agents(ABC):
    def __init__(self, scope: Scope, roads: Roads):
        self.scope, self.link_count = scope, len(roads.crowd)
        self._table, self._crowd = roads.table[scope.links], roads.crowd[scope.links]
        self._widths = np.diff(scope.row_start)
        self._own_agent, self._run_agent = owners(scope.own_start), owners(scope.run_start)

    def penalties(self, steepness: Floats, site_scales: Floats) -> Penalties:
        scope = self.scope
        steep, share = (
            steepness[scope.links],
            np.repeat(self._exposure(site_scales) / self._widths, self._widths),
        )
        run = _OTHERS * (scope.run_links @ (steep * (share @ scope.own_links)))
        return Penalties(run, _OWN * share * (scope.own_links @ (steep * self._crowd)), scope.compliance(run))

    def step(self, copies: Copies, penalties: Penalties, heard: Heard, going: Flags) -> Proposal:
        """Only the agents that are `going` change, and only their part of the proposal means anything."""
        scope, agent = self.scope, self._own_agent
        heard, here = replace(heard, penalty_factor=heard.penalty_factor * copies.caution), heard.own > 0
        weight = heard.penalty_factor[agent] * self._own_penalty(penalties, np.where(here, heard.own, 1.0))
        # A member who has just come starts from the consensus, and one who has left is forgotten.
        changed = going[agent] & (here != (self._row_sums(np.abs(copies.own)) > 0))
        copies.own[changed], copies.multiplier[changed] = heard.own[changed], 0.0

        before, target = copies.price.copy(), heard.own - copies.multiplier / weight
        present, load = here[scope.row_start[:-1]], scope.load(heard.others)
        self._minimise(copies, _Task(heard, going, present, load, penalties.compliance, target, weight))
        copies.multiplier += np.where(going[agent], weight * (copies.own - heard.own), 0.0)

        run_weight = heard.penalty_factor[self._run_agent] * penalties.run
        away = scope.run_links @ (before - copies.price) / run_weight  # copy - consensus
        others = np.repeat(away - scope.run_links @ copies.price / run_weight, scope.run_size)
        others += heard.others
        gap = _sums(self._run_agent, np.abs(away) * scope.run_size, scope.agent_count)
        gap = gap / np.maximum(np.diff(scope.other_start), 1) + _sums(agent, abs(copies.own - heard.own))
        self._review(copies, copies.price - before, going, gap)
        return Proposal(
            copies.own + copies.multiplier / weight, others, weight * here, heard.penalty_factor, gap
        )

    def weigh(self, proposal: Proposal, penalties: Penalties, counted: Flags) -> tuple[Floats, Floats]:
        """For each copied cell, rho copy + multiplier and rho, summed over the agents that are `counted`."""
        scope, size = self.scope, len(self.scope.cells)
        own = proposal.own_weight * (counted & (proposal.penalty_factor > 0))[self._own_agent]
        others = np.repeat(
            (proposal.penalty_factor * counted)[self._run_agent] * penalties.run, scope.run_size
        )
        weight = _sums(scope.own, own, size) + _sums(scope.others, others, size)
        others *= proposal.others
        return _sums(scope.own, own * proposal.own, size) + _sums(scope.others, others, size), weight

    def _review(self, copies: Copies, change: Floats, going: Flags, gap: Floats) -> None:
        """Where a term is too concave for its penalty, prices swing from step to step: raise the penalty."""
        agent, before = owners(self.scope.link_start), copies.price_change
        swinging = _sums(agent, (change + _SWING * before) * before) < 0
        copies.caution[going & swinging & (gap > _QUIET)] *= _CAUTION
        np.copyto(before, change, where=going[agent])

    def _row_sums(self, own: Floats) -> Floats:
        """Repeated along each row."""
        return np.repeat(np.add.reduceat(own, self.scope.row_start[:-1]), self._widths)

    @abstractmethod
    def _exposure(self, site_scales: Floats) -> Floats:
        """By member: how steep the term can be in its travel time."""

    def _own_penalty(self, penalties: Penalties, consensus: Floats) -> Floats:
        return penalties.own

    @abstractmethod
    def _minimise(self, copies: Copies, task: _Task) -> None: ...


class PairAgents(Agents):
    """Users, who `travel`, or OD groups. Their pairs have equally many routes."""

    def __init__(
        self, scope: Scope, roads: Roads, beta: Floats, value_of_time: float, floor: float, *, travel: bool
    ):
        super().__init__(scope, roads)
        self._beta, self._value_of_time, self._floor, self._travel = beta, value_of_time, floor, travel
        firsts = [scope.own_start[:-1] + route for route in range(self._widths[0])]
        self._uses = np.column_stack([scope.own_links[cells].sum(axis=0) for cells in firsts])

    def _exposure(self, site_scales: Floats) -> Floats:
        ratio = self._beta / self._value_of_time
        return _TRAVEL * (1 + ratio) if self._travel else np.maximum(ratio, 1e-3)

    def _own_penalty(self, penalties: Penalties, consensus: Floats) -> Floats:
        return penalties.own + _LOGARITHM / (self._value_of_time * consensus)

    def _minimise(self, copies: Copies, task: _Task) -> None:
        scope, rows = self.scope, (len(self._beta), -1)
        starts = scope.user_start, scope.link_start, scope.square_start
        agents = Block(*starts, self._beta, self._table, self._uses)
        pair_step.minimise(
            agents,
            workspace(agents),
            (float(self._travel), self._value_of_time, self._floor, ACCURACY),
            task.going,
            task.present,
            task.compliance,
            task.heard.penalty_factor,
            task.heard.term,
            task.load,
            task.target.reshape(rows),
            task.weight.reshape(rows),
            copies.own.reshape(rows),
            copies.price,
        )


class SiteAgents(Agents):
    def __init__(self, scope: Scope, roads: Roads, site_weights: Floats):
        super().__init__(scope, roads)
        self._site_weights = site_weights

    @cached_property
    def _own_links(self) -> list[Floats]:
        own, links = self.scope.own_start, self.scope.link_start
        return [
            self.scope.own_links[own[g] : own[g + 1], links[g] : links[g + 1]].toarray()
            for g in range(self.scope.agent_count)
        ]

    def _exposure(self, site_scales: Floats) -> Floats:
        return np.repeat(np.maximum(site_scales[:, 0], 1e-3), np.diff(self.scope.user_start))

    def penalties(self, steepness: Floats, site_scales: Floats) -> Penalties:
        """Even on an empty road, the term is curved in a member's preferences."""
        plain = super().penalties(steepness, site_scales)
        return replace(plain, own=plain.own + _SITE * site_scales[self._own_agent, 1])

    def _minimise(self, copies: Copies, task: _Task) -> None:
        scope = self.scope
        for g in np.flatnonzero(task.going):
            users, links, square = (
                slice(*start[g : g + 2]) for start in (scope.user_start, scope.link_start, scope.square_start)
            )
            present, widths, price = task.present[users], self._widths[users], copies.price[links]
            if not present.any():
                price[:] = 0.0
                continue
            here = np.flatnonzero(np.repeat(present, widths))
            own = scope.own_start[g] + here
            compliance = task.compliance[square].reshape(len(price), -1) / task.heard.penalty_factor[g]
            problem = SiteProblem(
                site_weight=task.heard.term[g] * self._site_weights[g] * 2 * present.sum(),
                row_start=offsets(widths[present]),
                own_links=self._own_links[g][here],
                target=task.target[own],
                weight=task.weight[own],
                table=self._table[links],
                compliance=compliance,
                flow=task.load[links] + compliance @ price,
            )
            copies.own[own], price[:] = problem.minimise(copies.own[own], price, ACCURACY)


def _sums(places: Ints, values: Floats, count: int = 0) -> Floats:
    """Of the values at each place. `bincount` would give integers if there were none."""
    return np.asarray(np.bincount(places, values, count), dtype=float)
