"""What a shard's users do with and without the offers, summed so that no one's own figures leave it."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.evaluation.distribution import Histogram
from distroute.negotiation.evaluation.groups import Members
from distroute.negotiation.evaluation.labels import LabelSums, has_labels, label_sums
from distroute.negotiation.users.behaviour import probabilities
from distroute.negotiation.users.responses import sum_by_pair
from distroute.negotiation.users.shard import Batch, Shard
from distroute.negotiation.users.slot_shard import SlotShard


class Conditions(NamedTuple):
    """What users meet, by route. For a shard each is a (pairs, routes) array."""

    offer: Floats
    time: Floats  # by which they choose
    caused_time: Floats  # of the flows that their choices make
    correction: Floats  # a rise in `time` that is too small to add to it; see `Equilibrium.correction`

    def at(self, routes: Ints) -> Self:
        return type(self)(*(values[routes] for values in self))


class UserChoices(NamedTuple):
    """A row for each user, and a column for each route."""

    preference: Floats
    incentive: Floats


@dataclass(eq=False)
class ShardSums:
    """Arrays whose first axis has two entries hold the baseline, and then the offers."""

    flow: Floats  # (2, pairs, routes)
    paid: Floats  # (pairs, routes)
    site_times: dict[tuple[int, int], Histogram]  # by 0 or 1 as above, and site group
    by_label: LabelSums = field(default_factory=list)
    windfall: float = 0.0
    worse_off: int = 0
    least_incentive: float = np.inf
    logit_error: float = 0.0
    clipped: int = 0  # users whose beta is outside the range of the privacy mechanism
    by_group: Floats = field(default_factory=lambda: np.zeros((4, 1)))  # see `Members.sums`
    # In a peak, (2, 2): for the baseline and the offers, the time with schedule delay, and the whole cost.
    peak_costs: Floats = field(default_factory=lambda: np.zeros((2, 2)))


def site_pairs(membership: csr_array) -> Flags:
    """(site groups + 1, pairs): the pairs of each site group, and last those of everyone."""
    return np.vstack([membership.toarray() > 0, np.ones(membership.shape[1], dtype=bool)])


def choices(shard: Shard, batch: Batch, conditions: Conditions) -> UserChoices:
    behaviour = batch.behaviour
    time = batch.experienced(conditions.time)
    incentive = batch.each(conditions.offer) * shard.participates[batch.users, None]
    if not shard.user_model.is_logit:
        return UserChoices(probabilities(behaviour.choose, incentive, time), incentive)
    preference = behaviour.choose(incentive, time)
    if conditions.correction.any():
        rise = behaviour.scale * behaviour.beta * batch.each(conditions.correction)
        preference *= 1 - rise + (preference * rise).sum(axis=1, keepdims=True)
    return UserChoices(preference, incentive)


def shard_sums(
    shard: Shard,
    before: Conditions,
    after: Conditions,
    site_bins: list[tuple[float, float, int]],
    personal: UserChoices | None,
    least_loss: float,
    members: Members | None,
) -> ShardSums:
    """`site_bins` gives each site group's times and number of bins. `personal` replaces the offers."""
    sums = ShardSums(np.zeros((2, *after.offer.shape)), np.zeros(after.offer.shape), {})
    trip_time = np.empty((2, shard.start[-1]))
    paid = np.empty(shard.start[-1])
    is_worse_off = np.empty(shard.start[-1], dtype=bool)
    for batch in shard.batches(shard.user_model.scales[0]):
        behaviour = batch.behaviour
        unpaid = choices(shard, batch, before).preference
        chosen, incentive = (
            (cells[batch.users] for cells in personal) if personal else choices(shard, batch, after)
        )
        old_time = batch.experienced(before.caused_time)
        time = batch.experienced(after.caused_time)
        for state, (shares, met) in enumerate(((unpaid, old_time), (chosen, time))):
            sums.flow[state, batch.rows] += sum_by_pair(batch.start, shares)
            trip_time[state, batch.users] = np.einsum("up,up->u", shares, met)
        sums.paid[batch.rows] += sum_by_pair(batch.start, chosen * incentive)
        sums.windfall += float(np.vdot(incentive, np.minimum(chosen, unpaid)))
        again, logsum = behaviour.logit_and_logsum(incentive - behaviour.beta * time)
        again = again if shard.user_model.is_logit else behaviour.choose(incentive.copy(), time)
        old_logsum = behaviour.logit_and_logsum(-behaviour.beta * old_time)[1]
        is_worse_off[batch.users] = logsum < old_logsum - behaviour.scale * least_loss
        if members or has_labels(behaviour):
            paid[batch.users] = np.einsum("up,up->u", chosen, incentive)
        if has_labels(behaviour):
            gain = (logsum - old_logsum) / behaviour.scale
            sums.by_label += label_sums(behaviour, [gain, paid[batch.users], *trip_time[::-1, batch.users]])
        if shard.user_model.peak:
            # C = (payments - L / logit_scale) / beta
            money = np.array([-old_logsum, -logsum]) / behaviour.scale
            money[1] += np.einsum("up,up->u", chosen, incentive)
            costs = trip_time[:, batch.users], money / behaviour.beta[:, 0]
            sums.peak_costs += np.sum(costs, axis=2).T
        sums.least_incentive = min(sums.least_incentive, float(incentive.min()))
        sums.logit_error = max(sums.logit_error, float(np.abs(again - chosen).max()))
    sums.worse_off = int(is_worse_off.sum())
    if members:
        sums.by_group = members.sums(paid, trip_time[0] - trip_time[1], is_worse_off)
    for site, pairs in enumerate(site_pairs(shard.membership)[: len(site_bins)]):
        if pairs.any():
            visitors = trip_time[:, np.repeat(pairs, shard.runs.counts)]
            sums.site_times |= {
                (state, site): Histogram.of(visitors[state], *site_bins[site]) for state in (0, 1)
            }
    if privacy := shard.user_model.privacy:
        sums.clipped = int((np.clip(shard.beta, *privacy.beta_range) != shard.beta).sum())
    return sums


def longest_trip(shard: Shard, *states: Conditions) -> float:
    """In a peak: the most that one of the users expects, with schedule delay."""
    assert isinstance(shard, SlotShard)
    return max(float(shard.trip_times(state.offer, state.time).max()) for state in states)
