"""Steps 2 and 3 of a round for some like agents: minimise locally, then update the multipliers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distroute.arrays import Flags, Floats, offsets, owners, sum_by
from distroute.negotiation.solvers.consensus_admm import pair_step
from distroute.negotiation.solvers.consensus_admm.copy_index import CopyIndex
from distroute.negotiation.solvers.consensus_admm.link_table import LinkTable
from distroute.negotiation.solvers.consensus_admm.pair_step_data import AgentData, workspace
from distroute.negotiation.solvers.consensus_admm.site_step import SiteProblem

ACCURACY = 1e-3  # of a local minimisation: the share of its gain that it may leave
_OTHERS, _OWN = 3.0, 1.5  # rho of such copies, as multiples of the curvature that flows bring to a term
_LOGARITHM, _SITE = 1.5, 0.05  # more for own copies, as multiples of the curvature of f ln f and of E
_TRAVEL = 0.4  # a user's term is mostly convex in the flows, so it needs less than its full weight
# An agent whose prices turn back by this share of their last move, at a residual above the second figure,
# raises its penalties by the third.
_REVERSAL, _SMALL_RESIDUAL, _BOOST = 0.7, 1e-3, 1.1


@dataclass(frozen=True, eq=False)
class ReceivedConsensus:
    """What each agent last received from the coordinator."""

    own: Floats  # the consensus on its own preferences; a row of zeros is a member who is not there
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
    penalty_boost: Floats  # by agent: its own factor on its penalties

    @classmethod
    def at(cls, index: CopyIndex, own: Floats) -> Self:
        price = np.zeros(len(index.links))
        return cls(own.copy(), np.zeros(len(own)), price, price.copy(), np.ones(index.agent_count))


@dataclass(frozen=True, eq=False)
class Proposal:
    """copy + multiplier / rho for every copy, and what the coordinator needs to weigh them by rho.

    The fields' names are sent, and so count in the bytes of the `traffic` table.
    """

    own: Floats
    others: Floats
    own_weight: Floats  # rho of the own copies
    penalty_factor: Floats  # by agent; times `Penalties.others` it is rho of its other copies
    gap: Floats  # by agent: from the consensus, summed over its own copies, plus the mean over the others


@dataclass(frozen=True, eq=False)
class Penalties:
    """Rho at a penalty_factor of 1. It follows the curvature of each term, which makes it free of units."""

    others: Floats
    own: Floats
    sensitivity: Floats


@dataclass(frozen=True, eq=False)
class _LocalProblems:
    """The local problems of a round."""

    received: ReceivedConsensus
    active: Flags  # by agent
    present: Flags  # by member
    load: Floats  # what the consensus on the other preferences puts on the links
    sensitivity: Floats
    target: Floats  # of the own copies: consensus - multiplier / rho
    rho: Floats


class Agents(ABC):
    def __init__(self, index: CopyIndex, link_table: LinkTable):
        self.index, self.link_count = index, len(link_table.max_flow)
        self._table, self._max_flow = link_table.columns[index.links], link_table.max_flow[index.links]
        self._widths = np.diff(index.row_start)
        self._own_agent, self._route_agent = owners(index.own_start), owners(index.route_start)

    def penalties(self, steepness: Floats, site_scales: Floats) -> Penalties:
        index, steep = self.index, steepness[self.index.links]
        share = np.repeat(self._time_weight(site_scales) / self._widths, self._widths)
        others = _OTHERS * (index.route_links @ (steep * (share @ index.own_links)))
        own = _OWN * share * (index.own_links @ (steep * self._max_flow))
        return Penalties(others, own, index.sensitivity(others))

    def step(
        self, copies: Copies, penalties: Penalties, received: ReceivedConsensus, active: Flags
    ) -> Proposal:
        """Only the agents that are `active` change, and only their part of the proposal means anything."""
        index, agent, here = self.index, self._own_agent, received.own > 0
        received = replace(received, penalty_factor=received.penalty_factor * copies.penalty_boost)
        rho = received.penalty_factor[agent] * self._own_penalty(penalties, np.where(here, received.own, 1.0))
        # A member who has just come starts from the consensus, and one who has left is forgotten.
        changed = active[agent] & (here != (self._row_sums(np.abs(copies.own)) > 0))
        copies.own[changed], copies.multiplier[changed] = received.own[changed], 0.0

        before, target = copies.price.copy(), received.own - copies.multiplier / rho
        present, load = here[index.row_start[:-1]], index.load(received.others)
        local = _LocalProblems(received, active, present, load, penalties.sensitivity, target, rho)
        self._minimise(copies, local)
        copies.multiplier += np.where(active[agent], rho * (copies.own - received.own), 0.0)

        route_rho = received.penalty_factor[self._route_agent] * penalties.others
        deviation = index.route_links @ (before - copies.price) / route_rho  # copy - consensus
        others = np.repeat(deviation - index.route_links @ copies.price / route_rho, index.route_copies)
        others += received.others
        residual = sum_by(self._route_agent, np.abs(deviation) * index.route_copies, index.agent_count)
        residual /= np.maximum(np.diff(index.other_start), 1)
        residual += sum_by(agent, abs(copies.own - received.own), index.agent_count)
        self._damp_oscillation(copies, copies.price - before, active, residual)
        return Proposal(
            copies.own + copies.multiplier / rho, others, rho * here, received.penalty_factor, residual
        )

    def weigh(self, proposal: Proposal, penalties: Penalties, counted: Flags) -> tuple[Floats, Floats]:
        """For each copied preference, the sums of rho copy + multiplier and of rho over `counted` agents."""
        index, size = self.index, len(self.index.copied)
        own = proposal.own_weight * (counted & (proposal.penalty_factor > 0))[self._own_agent]
        others = np.repeat(
            (proposal.penalty_factor * counted)[self._route_agent] * penalties.others, index.route_copies
        )
        rho = sum_by(index.own, own, size) + sum_by(index.others, others, size)
        others *= proposal.others
        return sum_by(index.own, own * proposal.own, size) + sum_by(index.others, others, size), rho

    def _damp_oscillation(self, copies: Copies, change: Floats, active: Flags, residual: Floats) -> None:
        """Where a term is too concave for its penalty, prices oscillate: raise the penalty."""
        agent, before = owners(self.index.link_start), copies.price_change
        oscillating = sum_by(agent, (change + _REVERSAL * before) * before, len(active)) < 0
        copies.penalty_boost[active & oscillating & (residual > _SMALL_RESIDUAL)] *= _BOOST
        np.copyto(before, change, where=active[agent])

    def _row_sums(self, own: Floats) -> Floats:
        """Repeated along each row."""
        return np.repeat(np.add.reduceat(own, self.index.row_start[:-1]), self._widths)

    @abstractmethod
    def _time_weight(self, site_scales: Floats) -> Floats:
        """By member: how steep the term can be in its travel time."""

    def _own_penalty(self, penalties: Penalties, consensus: Floats) -> Floats:
        return penalties.own

    @abstractmethod
    def _minimise(self, copies: Copies, local: _LocalProblems) -> None: ...


class PairAgents(Agents):
    """Users, who `travel`, or OD groups. Their pairs have equally many routes."""

    def __init__(
        self,
        index: CopyIndex,
        link_table: LinkTable,
        beta: Floats,
        value_of_time: float,
        floor: float,
        *,
        travel: bool,
    ):
        super().__init__(index, link_table)
        self._beta, self._value_of_time, self._floor, self._travel = beta, value_of_time, floor, travel
        firsts = [index.own_start[:-1] + route for route in range(self._widths[0])]
        self._uses = np.column_stack([index.own_links[first].sum(axis=0) for first in firsts])

    def _time_weight(self, site_scales: Floats) -> Floats:
        ratio = self._beta / self._value_of_time
        return _TRAVEL * (1 + ratio) if self._travel else np.maximum(ratio, 1e-3)

    def _own_penalty(self, penalties: Penalties, consensus: Floats) -> Floats:
        return penalties.own + _LOGARITHM / (self._value_of_time * consensus)

    def _minimise(self, copies: Copies, local: _LocalProblems) -> None:
        index, rows = self.index, (len(self._beta), -1)
        starts = index.user_start, index.link_start, index.square_start
        agents = AgentData(*starts, self._beta, self._table, self._uses)
        pair_step.minimise(
            agents,
            workspace(agents),
            (float(self._travel), self._value_of_time, self._floor, ACCURACY),
            local.active,
            local.present,
            local.sensitivity,
            local.received.penalty_factor,
            local.received.term,
            local.load,
            local.target.reshape(rows),
            local.rho.reshape(rows),
            copies.own.reshape(rows),
            copies.price,
        )


class SiteAgents(Agents):
    def __init__(self, index: CopyIndex, link_table: LinkTable, site_weights: Floats):
        super().__init__(index, link_table)
        self._site_weights = site_weights

    @cached_property
    def _own_links(self) -> list[Floats]:
        own, links = self.index.own_start, self.index.link_start
        return [
            self.index.own_links[own[g] : own[g + 1], links[g] : links[g + 1]].toarray()
            for g in range(self.index.agent_count)
        ]

    def _time_weight(self, site_scales: Floats) -> Floats:
        return np.repeat(np.maximum(site_scales[:, 0], 1e-3), np.diff(self.index.user_start))

    def penalties(self, steepness: Floats, site_scales: Floats) -> Penalties:
        """Even on an empty road, the term is curved in a member's preferences."""
        plain = super().penalties(steepness, site_scales)
        return replace(plain, own=plain.own + _SITE * site_scales[self._own_agent, 1])

    def _minimise(self, copies: Copies, local: _LocalProblems) -> None:
        index = self.index
        for g in np.flatnonzero(local.active):
            users, links, square = (
                slice(*start[g : g + 2]) for start in (index.user_start, index.link_start, index.square_start)
            )
            present, widths, price = local.present[users], self._widths[users], copies.price[links]
            if not present.any():
                price[:] = 0.0
                continue
            here = np.flatnonzero(np.repeat(present, widths))
            own = index.own_start[g] + here
            sensitivity = local.sensitivity[square].reshape(len(price), -1) / local.received.penalty_factor[g]
            problem = SiteProblem(
                site_weight=local.received.term[g] * self._site_weights[g] * 2 * present.sum(),
                row_start=offsets(widths[present]),
                own_links=self._own_links[g][here],
                target=local.target[own],
                rho=local.rho[own],
                table=self._table[links],
                sensitivity=sensitivity,
                flow=local.load[links] + sensitivity @ price,
            )
            copies.own[own], price[:] = problem.minimise(copies.own[own], price, ACCURACY)
