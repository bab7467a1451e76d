"""The way to a block of users under a technology.

RSUs broadcast offers, and keep a predictor for each user. Every sum that they pass on is one over the
predictors, so it is smooth in offers and times whoever happened to be heard.
"""

from typing import Any

import numpy as np

from actors.radio import encoding
from actors.radio.channel_access import HAS_ARRIVED, HAS_MISSED, IS_LATE, IS_LOST, UNASKED, BroadcastAccess
from actors.radio.counters import FRAMES, HopCounters
from actors.radio.hops import Clock, Hop
from actors.radio.moving_access import HeadCounts, MovingBroadcastAccess
from actors.radio.predictors import FittedPredictor, predictor_for
from distroute.arrays import Flags, Floats
from distroute.negotiation.radio.availability import Churn
from distroute.negotiation.radio.tracks import step_time
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.shard import Shard

LEAST_TOLERANCE, _MOST_TOLERANCE = 2e-3, 0.05  # of a user's share; the least is above the encoding's rounding
_TOLERANCE_A_RESIDUAL = 10
_STEEPEST_SHARE = 0.25  # per unit of utility
_GUESS = 0.1  # what a user who is awaited counts for among the answers that are up to date

_DOWN, _UP = Hop("rsus", "users", 1, 4), Hop("users", "rsus", 2, 4)
_QUERY, _REPLY = Hop("coordinator", "rsus", 0, 4), Hop("rsus", "coordinator", 3, 4)


class CellLink:
    def __init__(
        self,
        users: Shard,
        settings: NegotiateSettings,
        churn: Churn | None,
        access: BroadcastAccess | MovingBroadcastAccess,
        heard: Flags | None,
    ):
        self._users, self._churn, self._access, self._radio = users, churn, access, access.cells.radio
        self._beta, self._tracing = float(np.mean(settings.beta_range)), settings.trace
        self.predictor = predictor_for(users, settings.beta_range, heard, np.float32)
        self._shape = views, routes = len(users.user_model.scales), users.fixed_utility.shape[1]
        self._sizes = (
            encoding.offer_record(views, routes).itemsize,
            encoding.answer_record(views, routes).itemsize,
        )
        # Someone who does not take part is silent, and someone with one route has nothing to say.
        self._can_speak = users.participates & (routes > 1)
        if isinstance(access, BroadcastAccess):  # a moving user may yet come into a cell
            self._can_speak &= access.cell >= 0
        self._last = np.full((1 + views, *users.fixed_utility.shape), np.inf)  # broadcast: offers, then times
        self._owed = np.zeros(len(access.numbers), dtype=bool)  # by user: a broadcast of its pair's offers
        self._turn = [-1, 0, 0]  # the serial and hop, and a count within them
        self._counters: list[HopCounters] = []

    def ask(self, offer: Floats, time: Floats, opening: bool, clock: Clock) -> tuple[Floats, Floats]:
        """The sums as the group gets them, and how many of each pair's users are up to date."""
        present = self._present(clock.round)
        wanted = 0.0 if opening else _TOLERANCE_A_RESIDUAL * clock.residual
        self._exchange(
            offer, time, present, clock, min(max(wanted, LEAST_TOLERANCE), _MOST_TOLERANCE), opening
        )
        answered, awaited = self._users.runs.counts.astype(float), self._awaited(present)
        for some, worth in ((awaited, _GUESS), (None if present is None else ~present, 0.0)):
            if some is not None:
                answered -= (1 - worth) * np.bincount(self.predictor.pair[some], minlength=len(offer))
        return self.predictor.respond(offer, time, present), answered

    def poll(self, offer: Floats, time: Floats, everyone: bool, clock: Clock) -> tuple[int, int, int]:
        """Ask `everyone`, or those never heard. Counts the newly heard, the corrected, and the awaited."""
        # A solve may be about a later round, but those who join cannot be heard before they come.
        present, before = self._present(clock.round), int(self.predictor.heard.sum())
        corrected = self._exchange(offer, time, present, clock, LEAST_TOLERANCE if everyone else None, True)
        if not clock.repeats_offers:
            self._over_the_wire(clock, len(offer) * self._sizes[0], 0)
        return int(self.predictor.heard.sum()) - before, corrected, int(self._awaited(present).sum())

    def query(
        self, offer: Floats, time: Floats, round: int, clock: Clock, is_first: bool, lean: int
    ) -> tuple[Floats, Floats]:
        """The RSUs answer from their predictors. A `poll` before and after a solve keeps those true."""
        sums, surplus = self.predictor.query(offer, time, self._present(round), lean)
        self._over_the_wire(clock, offer.nbytes + time.nbytes, sums.nbytes + surplus.nbytes)
        return sums, surplus

    def heard_and_asked(self) -> tuple[int, int]:
        """The numbers of users who have been heard, and who have something to say."""
        return int((self.predictor.heard & self._can_speak).sum()), int(self._can_speak.sum())

    def head_counts(self, before: float, now: float) -> HeadCounts:
        assert isinstance(self._access, MovingBroadcastAccess)
        return self._access.head_counts(before, now)

    def take_counters(self) -> list[HopCounters]:
        counters, self._counters = self._counters, []
        return counters

    def state(self) -> dict[str, Any]:
        return {"predictor": self.predictor.state(), "last": self._last, "owed": self._owed}

    def restore(self, state: dict[str, Any]) -> None:
        self.predictor.restore(state["predictor"])
        self._last, self._owed = state["last"], state["owed"]
        if isinstance(self._access, BroadcastAccess):
            # Some checkpoints have the right value only for an entry's first user.
            self._owed = self._owed[np.maximum(self._access.first_user, 0)]

    def _exchange(
        self,
        offer: Floats,
        time: Floats,
        present: Flags | None,
        clock: Clock,
        tolerance: float | None,
        survey: bool,
    ) -> int:
        """One broadcast and its answers; without a tolerance, only for the awaited. Counts the corrected."""
        known, awaited = self.predictor, self._awaited(present)
        time = time[
            ..., : offer.shape[1]
        ]  # a peak's `Valuation` is for the predictors, and stays off the air
        self._turn = [
            clock.serial,
            clock.hop,
            (self._turn[2] + 1) * (self._turn[:2] == [clock.serial, clock.hop]),
        ]
        if self._shape[1] == 1 or (
            tolerance is None and not awaited.any() and not self._access.is_split.any()
        ):
            return 0
        access = self._access.at(clock)
        speaks, is_off, always = awaited, np.zeros(len(awaited), dtype=bool), self._radio.answers == "always"
        if tolerance is not None:
            self._owed |= always or self._has_moved(offer, time, tolerance)[known.pair]
            if isinstance(known, FittedPredictor):
                everyone, heard = np.arange(len(awaited)), self._as_heard(offer, time, clock)
                error = known.errors(everyone, known.answers(everyone, *heard), *heard)
                is_off = known.heard & (error > (LEAST_TOLERANCE if always else tolerance))
            speaks = awaited | is_off | always
        there = self._can_speak if present is None else self._can_speak & present
        outcome, *counts = access.exchange(
            clock, self._turn[2], self._sizes, known.pair, self._owed, there, awaited, speaks
        )
        self._book(clock, access, outcome, counts, survey)

        # Any other answer says what the predictor says already.
        news = np.flatnonzero((outcome == HAS_ARRIVED) & (awaited | is_off))
        if len(news):
            heard = self._as_heard(offer, time, clock)
            answers = known.answers(news, *heard)
            raw = encoding.encode_answers(
                access.numbers[news], access.pairs[known.pair[news]], clock.serial, answers
            )
            known.learn(news, encoding.decode_answers(raw, *self._shape), *heard)
            known.adopt()
        return int(is_off[news].sum())

    def _has_moved(self, offer: Floats, time: Floats, tolerance: float) -> Flags:
        """By pair: whether a typical share may have moved by the tolerance since the last broadcast."""
        change = np.abs(offer - self._last[0]) + (self._beta or 1.0) * np.abs(time - self._last[1:]).max(
            axis=0
        )
        moved = _STEEPEST_SHARE * self._users.user_model.scales.max() * change.max(axis=1) > tolerance
        self._last[0, moved], self._last[1:, moved] = offer[moved], time[:, moved]
        return moved

    def _as_heard(self, offer: Floats, time: Floats, clock: Clock) -> tuple[Floats, Floats]:
        return encoding.decode_offers(
            encoding.encode_offers(self._access.pairs, clock.serial, offer, time), *self._shape
        )

    def _book(
        self,
        clock: Clock,
        access: BroadcastAccess,
        outcome: np.ndarray,
        counts: list[np.ndarray],
        is_survey: bool,
    ) -> None:
        cells, turn = access.cells, (clock.hop, self._turn[2])
        down, up = (
            HopCounters(hop, clock.serial, turn=turn, is_survey=is_survey, cells=its)
            for hop, its in zip((_DOWN, _UP), counts, strict=True)
        )
        if counts[1][FRAMES, : cells.rsus].any():
            up.wait = float(cells.technology.frame_interval(cells.technology.airtime(self._sizes[1], True)))
        if self._tracing:
            who = {"agent": access.numbers, "cell": access.cell, "distance": access.distance}
            if access is not self._access:
                who["seconds"] = np.full(len(outcome), step_time(clock.now))
            down.by_agent = who | {"sent": outcome != UNASKED, "lost": outcome == HAS_MISSED}
            up.by_agent = who | {
                "sent": outcome >= IS_LOST,
                "lost": outcome == IS_LOST,
                "late": outcome == IS_LATE,
            }
        self._counters += [down, up]

    def _over_the_wire(self, clock: Clock, *sizes: int) -> None:
        pairs, wait = len(self._access.pairs), self._radio.latency
        for hop, size in zip((_QUERY, _REPLY), sizes, strict=True):
            self._counters.append(HopCounters(hop, clock.serial, pairs, size, wait=wait, is_survey=True))

    def _present(self, round: int) -> Flags | None:
        return self._churn.present(round) if self._churn else None

    def _awaited(self, present: Flags | None) -> Flags:
        awaited = self._can_speak & ~self.predictor.heard
        return awaited if present is None else awaited & present
