"""What the operator takes a shard's users to be, from the answers that it has heard.

An answer gives a user's shares and their derivatives in money and in time. The logit chooser that has the
same stands in for the user until it is heard again. That is right to first order for any behaviour, and
exact for logit. A user who was never heard gets the mean beta of those heard in its pair, or else in its
shard, or else the middle of the public range.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from actors.radio.encoding import Answers
from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.negotiation.users.population import UserData, triangle_quantiles
from distroute.negotiation.users.responses import Sums, sum_by_pair, sum_responses
from distroute.negotiation.users.shard import Shard
from distroute.numerics.draws import uniform_by_number
from distroute.numerics.logit import logit_shares

_LEAST_SHARE, _LEAST_OVERLAP = 1e-12, 1e-7
_ENOUGH_HEARD = 20  # to show how arrivals are spread
_MOST_WEIGHT = 1e3  # of money, against logit's


class LogitPredictor:
    """For logit users. What is heard takes effect at `adopt`, so that it stays the same within a solve."""

    def __init__(self, users: Shard, beta_range: tuple[float, float], heard: Flags | None, precision: type):
        """`precision` is the type of the number that shows a beta."""
        self.users, self._range, self._precision = users, beta_range, precision
        self.heard = np.zeros(users.start[-1], dtype=bool) if heard is None else heard.copy()
        self._adopted = self.heard.copy()
        self._shards: dict[int, Shard] = {}

    @cached_property
    def pair(self) -> Ints:
        return owners(self.users.start)

    def answers(self, who: Ints, offer: Floats, time: Floats) -> Answers:
        """What these users say to the pairs' offers and (views, pairs, routes) times."""
        beta = np.repeat(self.users.beta[who, None], len(time), axis=1)
        utility = self._utility(who, np.ones_like(beta), beta, offer, time)
        return Answers(
            _shares(utility + self.users.fixed_utility[self.pair[who], None]), np.ones_like(beta), beta
        )

    def learn(self, who: Ints, answers: Answers, offer: Floats, time: Floats) -> None:
        self.heard[who], self._shown_beta[who] = True, answers.by_time[:, 0]

    def adopt(self) -> None:
        if not np.array_equal(self.heard, self._adopted):
            self._adopted, self._shards = self.heard.copy(), {}

    def respond(self, offer: Floats, time: Floats, present: Flags | None) -> Floats:
        return self._predicted_shard(0).respond(offer, time, present)

    def query(self, offer: Floats, time: Floats, present: Flags | None, lean: int) -> tuple[Floats, Floats]:
        """With a `lean` of -1 or 1, those never heard have the least or the greatest beta that is likely."""
        return self._predicted_shard(lean).query(offer, time, present)

    def rows(self, offer: Floats, time: Floats, lean: int = 0) -> Floats:
        """Each predictor's own (views, users, width) row of sums."""
        return self._predicted_shard(lean).respond_singly(offer[self.pair], time[:, self.pair])

    def state(self) -> dict[str, Any]:
        return {"heard": self.heard, "adopted": self._adopted}

    def restore(self, state: dict[str, Any]) -> None:
        self.heard, self._adopted, self._shards = state["heard"], state["adopted"], {}

    @cached_property
    def _shown_beta(self) -> Floats:
        """Read only for those who were heard. A logit answer always shows the same, so it is not saved."""
        return self.users.beta.astype(self._precision).astype(float)

    def _predicted_shard(self, lean: int) -> Shard:
        if self._precision is float and self._adopted.all():
            return self.users
        if lean not in self._shards:
            data = self._predicted_data(lean)
            user_model = replace(self.users.user_model, privacy=None)
            self._shards[lean] = shard = replace(self.users, load=lambda: data, user_model=user_model)
            vars(shard)["at_site"] = self.users.at_site
        return self._shards[lean]

    def _predicted_data(self, lean: int) -> UserData:
        return self._filled(self._shown_beta, self._adopted, lean), self.users.participates

    def _filled(self, beta: Floats, known: Flags, lean: int) -> Floats:
        shown = beta[known]
        if lean:
            return np.where(known, beta, (np.max if lean > 0 else np.min)(np.r_[shown, self._range]))
        pair, pairs = self.pair[known], len(self.users.runs.counts)
        count, overall = np.bincount(pair, minlength=pairs), np.mean(shown if len(shown) else self._range)
        mean = np.where(count, np.bincount(pair, shown, pairs) / np.maximum(count, 1), overall)
        return np.where(known, beta, mean[self.pair])

    def _utility(self, who: Ints, by_money: Floats, by_time: Floats, offer: Floats, time: Floats) -> Floats:
        """(users, views, routes), as far as it depends on offers and times."""
        pair, scale = self.pair[who], self.users.user_model.scales[:, None]
        paid = (offer[pair] * self.users.participates[who, None])[:, None]
        return scale * (by_money[..., None] * paid - by_time[..., None] * time.swapaxes(0, 1)[pair])


class SlotPredictor(LogitPredictor):
    """In a peak an answer also shows the preferred arrival.

    Those never heard are spread as those who were, or until enough were, over the public triangle.
    """

    def answers(self, who: Ints, offer: Floats, time: Floats) -> Answers:
        users = self.users
        rows = users.respond_singly(offer[self.pair], time[:, self.pair]).swapaxes(0, 1)[who]
        beta = np.repeat(users.beta[who, None], len(time), axis=1)
        return Answers(rows[..., : offer.shape[1]], np.ones_like(beta), beta)

    def _predicted_data(self, lean: int) -> UserData:
        users, peak = self.users, self.users.user_model.peak
        assert peak
        arrival = peak.on_this_day(users.data[2])
        rank = uniform_by_number("unheard arrival", users.runs.numbers)
        if self._adopted.sum() >= _ENOUGH_HEARD:
            guess = np.quantile(arrival[self._adopted], rank)
        else:
            guess = triangle_quantiles(peak.arrivals, rank)
        return *super()._predicted_data(lean), np.where(self._adopted, arrival, guess)


class FittedPredictor(LogitPredictor):
    """For any other behaviour. Each also has its own weight of money, and a constant for each route."""

    def __init__(self, users: Shard, beta_range: tuple[float, float]):
        super().__init__(users, beta_range, None, float)
        shape = len(self.pair), len(users.user_model.scales)
        self._by_money, self._by_time = np.ones(shape), np.zeros(shape)
        self._constant = np.repeat(users.fixed_utility[self.pair, None], shape[1], axis=1)

    def answers(self, who: Ints, offer: Floats, time: Floats) -> Answers:
        rows = self.users.respond_singly(offer[self.pair], time[:, self.pair]).swapaxes(0, 1)[who]
        at = Sums(offer.shape[1])
        shares = rows[..., at.flow]
        overlap = (1 - (shares**2).sum(axis=2)) / 2
        by_money, by_time = (
            rows[..., part].sum(axis=2) / np.maximum(overlap, _LEAST_OVERLAP)
            for part in (at.offer_shift, at.time_shift)
        )
        # One who has no doubt about its route shows no weights.
        shows = overlap > _LEAST_OVERLAP
        by_money = np.where(shows, np.minimum(by_money, _MOST_WEIGHT), 1.0)
        return Answers(shares, by_money, np.where(shows, by_time, np.mean(self._range)))

    def errors(self, who: Ints, answers: Answers, offer: Floats, time: Floats) -> Floats:
        """The most by which a share of each user's predictor is off."""
        utility = self._utility(who, self._by_money[who], self._by_time[who], offer, time)
        return np.abs(_shares(utility + self._constant[who]) - answers.shares).max(axis=(1, 2))

    def learn(self, who: Ints, answers: Answers, offer: Floats, time: Floats) -> None:
        self.heard[who], self._by_money[who], self._by_time[who] = True, answers.by_money, answers.by_time
        utility = self._utility(who, answers.by_money, answers.by_time, offer, time)
        self._constant[who] = np.log(np.maximum(answers.shares, _LEAST_SHARE)) - utility

    def respond(self, offer: Floats, time: Floats, present: Flags | None) -> Floats:
        return self.query(offer, time, present, 0)[0]

    def query(self, offer: Floats, time: Floats, present: Flags | None, lean: int) -> tuple[Floats, Floats]:
        present = np.ones(len(self.pair), dtype=bool) if present is None else present
        return sum_rows(self.users, self.rows(offer, time, lean), present), np.zeros(len(time))

    def rows(self, offer: Floats, time: Floats, lean: int = 0) -> Floats:
        users, pair, at = self.users, self.pair, Sums(offer.shape[1])
        paid, views = offer[pair] * users.participates[:, None], []
        for view, scale in enumerate(users.user_model.scales):
            weight, beta = self._by_money[:, [view]], self._filled(self._by_time[:, view], self.heard, lean)
            utility = weight * scale * paid + self._constant[:, view]
            each = np.arange(len(pair) + 1)
            rows = sum_responses(each, beta, utility, scale * time[view, pair], users.at_site[pair])
            rows[:, at.offer_shift] *= weight
            rows[:, at.time_shift.stop : at.time_shift.stop + at.routes] *= weight
            views.append(rows)
        return np.array(views)

    def state(self) -> dict[str, Any]:
        return super().state() | {"fit": [self._by_money, self._by_time, self._constant]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._by_money, self._by_time, self._constant = state["fit"]


def predictor_for(
    users: Shard, beta_range: tuple[float, float], heard: Flags | None, precision: type
) -> LogitPredictor:
    if users.user_model.peak:
        return SlotPredictor(users, beta_range, heard, precision)
    if users.user_model.is_logit:
        return LogitPredictor(users, beta_range, heard, precision)
    return FittedPredictor(users, beta_range)


def sum_rows(users: Shard, rows: Floats, present: Flags) -> Floats:
    """From each user's own (views, users, width) row to the sums by view, segment and pair."""
    kept = [present & users.participates, present & ~users.participates][: users.user_model.segments]
    if users.user_model.peak:  # whose sums tell the participants apart themselves
        kept = [present]
    return np.array([[sum_by_pair(offsets(some)[users.start], view[some]) for some in kept] for view in rows])


def _shares(utility: Floats) -> Floats:
    start = np.arange(0, utility.size + 1, utility.shape[-1])
    return logit_shares(start, utility.ravel())[0].reshape(utility.shape)
