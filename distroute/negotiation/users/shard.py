"""A shard: some users of a block of pairs, with all that they need to answer and to choose."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.negotiation.peak.schedule import Peak
from distroute.negotiation.users.behaviour import Behaviour, Traits, response_rows
from distroute.negotiation.users.population import AS_STATED, Loader, Runs, Uptake, UserData, cut_runs
from distroute.negotiation.users.privacy import Privacy, noisy_betas
from distroute.negotiation.users.responses import Sums, sum_by_pair
from distroute.negotiation.users.views import LogitUsers

_BATCH = 2**14  # users whose (users, routes) arrays stay in the cache


@dataclass(frozen=True)
class UserModel:
    """What all users have in common."""

    scales: Floats  # the logit scale of each view
    segments: int  # 2 if some users do not take part
    seed: int
    behaviour: type[Behaviour] = Behaviour
    privacy: Privacy | None = None
    uptake: Uptake = AS_STATED
    peak: Peak | None = None

    @property
    def is_logit(self) -> bool:
        return self.behaviour is Behaviour


@dataclass(frozen=True, eq=False)
class Batch:
    users: slice  # within the shard
    rows: slice  # of the pairs that they belong to
    start: Ints  # of each of those pairs, within the batch
    behaviour: Behaviour

    def each(self, by_pair: Floats) -> Floats:
        """The shard's (pairs, ...) values, with a row for each user."""
        return np.repeat(by_pair[self.rows], np.diff(self.start), axis=0)

    def experienced(self, time: Floats) -> Floats:
        """What the shard's (pairs, routes) times come to for each user."""
        return self.each(time)


@dataclass(frozen=True, eq=False)
class Shard:
    """Route values are (pairs, routes). Users and routes are loaded on first use, so where they live."""

    runs: Runs  # one a pair
    load: Loader
    load_routes: Callable[[], tuple[Floats, Floats]]  # gives their fixed utilities and free-flow times
    membership: csr_array  # (site groups, pairs)
    user_model: UserModel
    is_declared: bool = False  # whether these are the users as they present themselves, not as they are

    @cached_property
    def start(self) -> Ints:
        return offsets(self.runs.counts)

    @cached_property
    def _route_terms(self) -> tuple[Floats, Floats]:
        return self.load_routes()

    @property
    def fixed_utility(self) -> Floats:
        return self._route_terms[0]

    @cached_property
    def free_flow_time(self) -> Floats:
        """Rounded, so that equally quick routes tie for a behaviour in whatever order links were added."""
        return self._route_terms[1].round(9)

    @cached_property
    def at_site(self) -> Flags:
        return self.membership.sum(axis=0) > 0

    @cached_property
    def data(self) -> UserData:
        return self.load()

    @cached_property
    def beta(self) -> Floats:
        if self.is_declared and self.user_model.privacy:
            return noisy_betas(self.data[0], self.runs.numbers, self.user_model.privacy)
        return self.data[0]

    @property
    def participates(self) -> Flags:
        return self.data[1]

    @property
    def sums_width(self) -> int:
        return Sums(self.fixed_utility.shape[1]).width

    def declared(self) -> Self:
        """The users who answer messages: with their noisy betas, and by their behaviour's `answer`."""
        if self.user_model.is_logit and not self.user_model.privacy:
            return self
        return replace(self, load=lambda: self.data, is_declared=True)

    def respond(self, offer: Floats, time: Floats, present: Flags | None = None) -> Floats:
        """The (views, segments, pairs, width) sums, given (views, pairs, routes) times."""
        if self.user_model.is_logit:
            return self._logit_users(present).respond(offer, time)
        sums = np.zeros((len(time), self.user_model.segments, len(offer), Sums(offer.shape[1]).width))
        for view, scale in enumerate(self.user_model.scales[: len(time)]):
            for batch in self.batches(scale):
                inside = self.participates[batch.users, None]
                rows = self._rows(batch.behaviour, batch.each(offer) * inside, batch.each(time[view]))
                rows *= 1 if present is None else present[batch.users, None]
                for segment, who in enumerate([inside, ~inside][: self.user_model.segments]):
                    sums[view, segment, batch.rows] += sum_by_pair(batch.start, rows * who)
        return sums

    def query(self, offer: Floats, time: Floats, present: Flags | None = None) -> tuple[Floats, Floats]:
        """The sums, and each view's surplus. Only logit has a surplus; for the others it is given as 0."""
        if self.user_model.uptake != AS_STATED:
            return self._query_under_uptake(offer, time)
        if self.user_model.is_logit:
            return self._logit_users(present).query(offer, time)
        return self.respond(offer, time, present), np.zeros(len(time))

    def respond_singly(self, offer: Floats, time: Floats) -> Floats:
        """Each user's own (views, users, width) row, given its own offer and (views, users, routes) times."""
        paid = offer * self.participates[:, None]
        views = self.user_model.scales[: len(time)]
        if self.user_model.is_logit:
            pair = owners(self.start)
            each = ((np.arange(len(pair) + 1), self.beta),)
            return LogitUsers(each, views, self.fixed_utility[pair], self.at_site[pair]).respond(paid, time)[
                :, 0
            ]
        return np.array(
            [
                np.vstack([self._rows(b.behaviour, paid[b.users], own[b.users]) for b in self.batches(scale)])
                for scale, own in zip(views, time, strict=True)
            ]
        )

    def batches(self, scale: float) -> Iterator[Batch]:
        for users, rows, start, traits in self._cut(scale, _BATCH):
            yield Batch(users, rows, start, self.user_model.behaviour(traits))

    def _cut(self, scale: float, size: int) -> Iterator[tuple[slice, slice, Ints, Traits]]:
        first = 0
        for rows, runs in cut_runs(self.runs, size):
            start = offsets(runs.counts)
            users = slice(first, first := first + start[-1])
            utility, free_flow = (
                np.repeat(its[rows], runs.counts, axis=0) for its in (self.fixed_utility, self.free_flow_time)
            )
            traits = Traits(runs.numbers, self.beta[users], scale, utility, free_flow, self.user_model.seed)
            yield users, rows, start, traits

    def _query_under_uptake(self, offer: Floats, time: Floats) -> tuple[Floats, Floats]:
        """A mixture of the users as stated and of all of them unpaid, or else of all of them paid."""
        uptake = self.user_model.uptake
        segment = 0 if uptake.of_others else 1
        part = uptake.of_others or 1 - uptake.of_participants
        sums, surplus = self._everyone.query(offer, time)
        alike = replace(self._everyone, segments=((self.start, self.beta),))
        alike_sums, alike_surplus = alike.query(offer if uptake.of_others else 0 * offer, time)
        sums *= 1 - part
        sums[:, segment] += part * alike_sums[:, 0]
        return sums, (1 - part) * surplus + part * alike_surplus

    def _rows(self, behaviour: Behaviour, offer: Floats, time: Floats) -> Floats:
        choice = behaviour.answer if self.is_declared else behaviour.choose
        return response_rows(choice, offer, time, behaviour.scale, behaviour.beta[:, 0])

    @cached_property
    def _everyone(self) -> LogitUsers:
        return self._logit_users(np.ones(len(self.beta), dtype=bool))

    def _logit_users(self, present: Flags | None) -> LogitUsers:
        if present is None:
            return self._everyone
        kept = [present & self.participates, present & ~self.participates][: self.user_model.segments]
        segments = LogitUsers.split(self.start, self.beta, kept)
        return LogitUsers(segments, self.user_model.scales, self.fixed_utility, self.at_site)
