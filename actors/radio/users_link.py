"""The way from a group to a block of its users and back, without a radio or over the abstract one."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from actors.messages import encode_record
from actors.radio.barrier import Barrier
from actors.radio.channel import Channel
from actors.radio.counters import HopCounters
from actors.radio.hops import Clock, Hop
from actors.radio.impairments import draw_impairments
from actors.radio.predictors import FittedPredictor, predictor_for, sum_rows
from distroute.arrays import Flags, Floats
from distroute.negotiation.radio.availability import Churn
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.responses import carried_forward
from distroute.negotiation.users.shard import Shard

_DOWN, _UP = Hop("groups", "users", 1, 4), Hop("users", "groups", 2, 4)
_TRIES = 8  # to reach a user in a survey or an opening


@lru_cache(maxsize=256)
def _survey_sizes(routes: int, times: tuple[int, int], width: int, round: int, asker: str) -> dict[Hop, int]:
    """The bytes of the question to one user, and of its answer. `times` is the shape of its times."""
    bodies: dict[Hop, dict[str, Any]] = {
        _DOWN._replace(sender=asker): {"offer": np.zeros(routes), "time": np.zeros(times)},
        _UP._replace(receiver=asker): {"sums": np.zeros((times[0], width))},
    }
    return {hop: len(encode_record(hop.sender, 2**31, round, round, body)) for hop, body in bodies.items()}


class DirectLink:
    """No radio: everyone hears and is heard, and the messages are only counted."""

    def __init__(self, users: Shard, settings: NegotiateSettings, churn: Churn | None):
        self._users, self._churn, self._asked = users, churn, 0
        # Without a radio only their number matters, and it should take no memory.
        agents = users.runs.numbers if settings.radio else np.broadcast_to(0, users.start[-1])
        self._down, self._up = (Channel(settings.radio, settings.seed, hop, agents) for hop in (_DOWN, _UP))
        self._surveys: list[HopCounters] = []

    def query(
        self, offer: Floats, time: Floats, round: int, clock: Clock, is_first: bool, lean: int
    ) -> tuple[Floats, Floats]:
        """The sums and the surplus of the users who are present in `round`."""
        sums, surplus = self._users.query(offer, time, self._churn.present(round) if self._churn else None)
        self._count_survey(offer, time, sums.shape[-1], clock, "coordinator")
        return sums, surplus

    def ask(self, offer: Floats, time: Floats, opening: bool, clock: Clock) -> tuple[Floats, Floats]:
        """The sums as the group gets them, and how many of each pair's users are up to date."""
        sums = self._users.respond(offer, time)
        if opening:
            self._count_survey(offer, time, sums.shape[-1], clock, "groups")
        else:
            self._count(clock)
            self._down.count(self._asked, {"offer": offer, "time": time.swapaxes(0, 1)})
            self._up.count(self._asked, {"sums": sums[:, 0].swapaxes(0, 1)})
        return sums, self._users.runs.counts.astype(float)

    def take_counters(self) -> list[HopCounters]:
        surveys = self._surveys
        self._surveys = []
        return self._down.take_counters() + self._up.take_counters() + surveys

    def state(self) -> dict[str, Any]:
        return {"asked": self._asked, "down": self._down.state(), "up": self._up.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._asked = state["asked"]
        self._down.restore(state["down"])
        self._up.restore(state["up"])

    def _count(self, clock: Clock) -> None:
        self._asked += 1
        self._down.clock = self._up.clock = clock

    def _count_survey(self, offer: Floats, time: Floats, width: int, clock: Clock, asker: str) -> None:
        users = len(self._down.agents)
        for hop, size in _survey_sizes(
            offer.shape[1], (len(time), time.shape[-1]), width, clock.elapsed, asker
        ).items():
            self._surveys.append(HopCounters(hop, clock.serial, users, users * size, is_survey=True))


class AbstractLink(DirectLink):
    """Each user answers the last offer that it heard, and the last answers that arrived are summed.

    A survey or an opening is repeated a few times for those who are missing, and then predictors answer.
    """

    def __init__(self, users: Shard, settings: NegotiateSettings, churn: Churn | None, heard: Flags | None):
        super().__init__(users, settings, churn)
        assert settings.radio
        self._radio = settings.radio
        self._seed = settings.seed
        if settings.quorum < 1:
            self._down.barrier = self._up.barrier = Barrier(settings.radio, settings.seed, settings.quorum)
        self.predictor = predictor_for(users, settings.beta_range, heard, float)

    def query(
        self, offer: Floats, time: Floats, round: int, clock: Clock, is_first: bool, lean: int
    ) -> tuple[Floats, Floats]:
        """Who counts as heard changes only at the first query of a solve, which needs a smooth function."""
        known, present = self.predictor, self._churn.present(round) if self._churn else None
        missing = self._survey(offer, time, present, clock, "coordinator")
        if is_first:
            known.adopt()
        if not isinstance(known, FittedPredictor):
            return known.query(offer, time, present, lean)  # a logit answer is just that of its predictor
        if not missing.any():
            return self._users.query(offer, time, present)
        sums, surplus = self._users.query(offer, time, ~missing if present is None else present & ~missing)
        return sums + known.query(offer, time, missing, lean)[0], surplus

    def ask(self, offer: Floats, time: Floats, opening: bool, clock: Clock) -> tuple[Floats, Floats]:
        users, down, up, pair = self._users, self._down, self._up, self.predictor.pair
        present = self._churn.present(clock.round) if self._churn else np.ones(len(pair), dtype=bool)
        offers = {"offer": offer[pair] * users.participates[:, None], "time": time.swapaxes(0, 1)[pair]}
        if opening := opening or not down.held:
            missing = self._survey(offer, time, present, clock, "groups")
            self.predictor.adopt()
            down.reset(self._asked, offers)
        else:
            self._count(clock)
            heard = down.carry(self._asked, offers, sending=present) & present

        offered = down.held
        sums = users.respond_singly(offered["offer"], offered["time"].swapaxes(0, 1)).swapaxes(0, 1)
        answers = {"sums": sums, "_offer": offered["offer"], "_time": offered["time"], "_round": down.stamp}
        if opening:
            if missing.any():
                sums[missing] = self.predictor.rows(offer, time).swapaxes(0, 1)[missing]
            up.reset(self._asked, answers | {"sums": sums * present[:, None, None]})
        else:
            arrived = up.carry(self._asked, answers, sending=heard)
            self.predictor.heard |= arrived & users.user_model.is_logit
        age = self._asked - up.held["_round"]
        # A user signs off with an acknowledged message, so its last answer goes at once.
        answered: np.ndarray = np.bincount(pair, present / (1 + age / 2), len(offer))
        if users.user_model.peak:
            # A peak's sums cannot be moved to a later offer, but an answer shows all that a predictor needs.
            rows = up.held["sums"].copy()
            if age.any():
                rows[age > 0] = self.predictor.rows(offer, time).swapaxes(0, 1)[age > 0]
        else:
            rows = self._brought_up_to_date(offers, np.flatnonzero(age))
        return sum_rows(users, rows.swapaxes(0, 1), present), answered

    def state(self) -> dict[str, Any]:
        return super().state() | {"predictor": self.predictor.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.predictor.restore(state["predictor"])

    def _survey(self, offer: Floats, time: Floats, present: Flags | None, clock: Clock, asker: str) -> Flags:
        """Put a question to the users, and learn from their answers. Returns who is missing in the end."""
        radio, known, numbers = self._radio, self.predictor, self._down.agents
        times = len(time), time.shape[-1]
        sizes = _survey_sizes(offer.shape[1], times, self._users.sums_width, clock.elapsed, asker)
        asked = np.ones(len(numbers), dtype=bool) if present is None else present
        missing = asked.copy()
        for attempt in range(_TRIES):
            if not len(who := np.flatnonzero(missing)):
                break
            for hop, size in sizes.items():
                name = f"{self._seed} survey {clock.serial} {clock.hop} {attempt} {hop.slot}"
                delay, _, lost = draw_impairments(radio, name, numbers[who], hop.slots)
                wait = max(delay[~lost].max(initial=0.0), lost.any() * radio.deadline / hop.slots)
                counted = HopCounters(
                    hop, clock.serial, len(who), len(who) * size, int(lost.sum()), wait=float(wait)
                )
                self._surveys.append(replace(counted, turn=(clock.hop, attempt), is_survey=True))
                who = who[~lost]
            missing[who] = False
        if not isinstance(known, FittedPredictor):
            known.heard |= asked & ~missing
        elif radio.loss or radio.jitter:
            who = np.flatnonzero(asked & ~missing)
            known.learn(who, known.answers(who, offer, time), offer, time)
        return missing

    def _brought_up_to_date(self, offers: dict[str, Floats], old: np.ndarray) -> Floats:
        """The receiving end knows which offer each answer was to, and moves an old one to first order."""
        held, users = self._up.held, self._users
        sums, scale = held["sums"].copy(), users.user_model.scales[:, None]
        if len(old):
            routes, at_site = (
                offers["offer"].shape[1],
                np.repeat(users.at_site[self.predictor.pair[old]], len(scale)),
            )
            money = (offers["offer"][old] - held["_offer"][old])[:, None]
            scaled = (
                scale * part
                for part in (money, offers["time"][old] - held["_time"][old], offers["time"][old])
            )
            offer_change, time_change, time = (part.reshape(-1, routes) for part in scaled)
            later = carried_forward(
                sums[old].reshape(len(at_site), -1), offer_change, time_change, time, at_site
            )
            sums[old] = later.reshape(len(old), len(scale), -1)
        return sums
