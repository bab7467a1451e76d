"""Users keep their tastes to themselves, and answer offers with logit responses."""

import numpy as np
from scipy.sparse import csr_array

from actors.link_admm.messages import Census, Offer, Response, Survey
from actors.messages import Envelope, Shapes
from actors.party import Mail, Party
from actors.radio import Air, Channel, Hop
from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.negotiation.responses import carried_forward, sum_responses, survey_responses
from distroute.negotiation.schedule import Churn


class Users(Party):
    """The users of a block's pairs: `start[w]:start[w + 1]` are those of its pair w."""

    role = "users"

    def __init__(
        self,
        address: str,
        group: str,
        *,
        numbers: Ints,
        start: Ints,
        beta: Floats,
        at_site: Flags,
        routes: int,
        air: Air,
        churn: Churn | None = None,
    ):
        down, up = Hop("groups", "users", 1, 4), Hop("users", "groups", 2, 4)
        super().__init__(address, down=Channel(air, down, numbers), up=Channel(air, up, numbers))
        self._group, self._start, self._beta, self._at_site, self._churn = group, start, beta, at_site, churn
        self._shape = (len(at_site), routes)

    def expected(self, envelope: Envelope) -> Shapes | None:
        down = self.channels["down"]
        unopened = (
            isinstance(envelope.message, Offer) and envelope.round > 0 and down.emulated and not down.held
        )
        if envelope.sender != self._group or not isinstance(envelope.message, Survey | Offer) or unopened:
            return None
        return {"offer": self._shape, "time": self._shape}

    def respond(self, envelope: Envelope) -> Mail:
        message, round = envelope.message, envelope.round
        if isinstance(message, Survey):
            return [(self._group, self._census(round, message))]
        assert isinstance(message, Offer)
        answer = self._over_the_air if self.channels["up"].emulated else self._together
        return [(self._group, answer(round, message))]

    def _census(self, round: int, survey: Survey) -> Census:
        start, beta = self._start, self._beta
        if self._churn:
            present = self._churn.present(round)
            start, beta = offsets(present)[start], beta[present]
        return Census(*survey_responses(start, beta, survey.offer, survey.time, self._at_site))

    def _together(self, round: int, offer: Offer) -> Response:
        sums = sum_responses(self._start, self._beta, offer.offer, offer.time, self._at_site)
        if round:
            self.channels["down"].count(round, {"offer": offer.offer, "time": offer.time})
            self.channels["up"].count(round, {"sums": sums})
        return Response(sums, np.diff(self._start).astype(float))

    def _over_the_air(self, round: int, offer: Offer) -> Response:
        """Each user answers the last offer that it heard, and the last answers that arrived are summed."""
        down, up = self.channels["down"], self.channels["up"]
        pair, each = owners(self._start), np.arange(len(self._beta) + 1)
        present = self._churn.present(round) if self._churn else np.ones(len(pair), dtype=bool)
        offers = {"offer": offer.offer[pair], "time": offer.time[pair]}
        if round:
            heard = down.carry(round, offers, sending=present) & present
        else:
            down.open(offer.attempt, offers)
        offered = down.held
        sums = sum_responses(each, self._beta, offered["offer"], offered["time"], self._at_site[pair])
        answers = {"sums": sums, "_offer": offered["offer"], "_time": offered["time"], "_round": down.stamp}
        if round:
            up.carry(round, answers, sending=heard)
        else:
            up.open(offer.attempt, answers | {"sums": sums * present[:, None]})

        # The receiving end knows which offer each answer was to, and brings an old answer up to date.
        held, sums = up.held, up.held["sums"].copy()
        old = np.flatnonzero(held["_round"] < round)
        changes = (offers[name][old] - held[f"_{name}"][old] for name in ("offer", "time"))
        sums[old] = carried_forward(sums[old], *changes)
        # A user signs off with an acknowledged message, so its last answer goes at once.
        by_pair = csr_array((present.astype(float), each[:-1], self._start))
        return Response(by_pair @ sums, by_pair @ (1 / (1 + (round - held["_round"]) / 2)))
