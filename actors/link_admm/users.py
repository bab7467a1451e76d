"""Users keep their tastes to themselves, and answer offers with logit responses."""

import numpy as np

from actors.link_admm.messages import Census, Offer, Response, Survey
from actors.messages import Envelope, Shapes
from actors.party import Mail, Party
from actors.radio import Air, Channel, Hop
from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.negotiation.blocks import PairBlock
from distroute.negotiation.responses import carried_forward, sum_by_pair, sum_responses
from distroute.negotiation.schedule import Churn
from distroute.negotiation.views import UserBlock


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
        segments: list[Flags],
        block: PairBlock,
        scales: Floats,
        air: Air,
        churn: Churn | None = None,
    ):
        """`segments` marks the participants, and then the others if the problem has any."""
        down, up = Hop("groups", "users", 1, 4), Hop("users", "groups", 2, 4)
        super().__init__(address, down=Channel(air, down, numbers), up=Channel(air, up, numbers))
        self._group, self._start, self._beta, self._churn = group, start, beta, churn
        self._segments, self._scales = segments, scales
        self._fixed_utility, self._at_site = block.fixed_utility, block.at_site
        self._everyone = self._among(segments)

    def expected(self, envelope: Envelope) -> Shapes | None:
        message, down, by_route = envelope.message, self.channels["down"], self._fixed_utility.shape
        unopened = isinstance(message, Offer) and not message.opening and down.emulated and not down.held
        if envelope.sender != self._group or not isinstance(message, Survey | Offer) or unopened:
            return None
        return {"offer": by_route, "time": (len(self._scales), *by_route)}

    def respond(self, envelope: Envelope) -> Mail:
        message, round = envelope.message, envelope.round
        if isinstance(message, Survey):
            users = (
                self._among([some & self._present(round) for some in self._segments])
                if self._churn
                else self._everyone
            )
            return [(self._group, Census(*users.survey(message.offer, message.time)))]
        assert isinstance(message, Offer)
        answer = self._over_the_air if self.channels["up"].emulated else self._together
        return [(self._group, answer(round, message))]

    def _among(self, segments: list[Flags]) -> UserBlock:
        split = UserBlock.split(self._start, self._beta, segments)
        return UserBlock(split, self._scales, self._fixed_utility, self._at_site)

    def _present(self, round: int) -> Flags:
        return self._churn.present(round) if self._churn else np.ones(len(self._beta), dtype=bool)

    def _together(self, round: int, offer: Offer) -> Response:
        sums = self._everyone.respond(offer.offer, offer.time)
        if not offer.opening:
            self.channels["down"].count(round, {"offer": offer.offer, "time": offer.time.swapaxes(0, 1)})
            self.channels["up"].count(round, {"sums": sums[:, 0].swapaxes(0, 1)})
        return Response(sums, np.diff(self._start).astype(float))

    def _over_the_air(self, round: int, offer: Offer) -> Response:
        """Each user answers the last offer that it heard, and the last answers that arrived are summed."""
        down, up = self.channels["down"], self.channels["up"]
        pair, present, views = owners(self._start), self._present(round), len(self._scales)
        offers = {
            "offer": offer.offer[pair] * self._segments[0][:, None],
            "time": offer.time.swapaxes(0, 1)[pair],
        }
        if offer.opening:
            down.open(offer.attempt, offers, round)
        else:
            heard = down.carry(round, offers, sending=present) & present

        def in_utility(money: Floats, time: Floats) -> tuple[Floats, Floats]:
            """With a row for each user and view."""
            scale, routes = self._scales[:, None], money.shape[1]
            return (scale * money[:, None]).reshape(-1, routes), (scale * time).reshape(-1, routes)

        offered, at_site = down.held, np.repeat(self._at_site[pair], views)
        utility, time = in_utility(offered["offer"], offered["time"])
        utility += np.repeat(self._fixed_utility[pair], views, axis=0)
        sums = sum_responses(np.arange(len(time) + 1), np.repeat(self._beta, views), utility, time, at_site)
        sums = sums.reshape(len(pair), views, -1)
        answers = {"sums": sums, "_offer": offered["offer"], "_time": offered["time"], "_round": down.stamp}
        if offer.opening:
            up.open(offer.attempt, answers | {"sums": sums * present[:, None, None]}, round)
        else:
            up.carry(round, answers, sending=heard)

        # The receiving end knows which offer each answer was to, and brings an old answer up to date.
        held, sums = up.held, up.held["sums"].copy()
        if len(old := np.flatnonzero(held["_round"] < round)):
            changes = in_utility(*(offers[name][old] - held[f"_{name}"][old] for name in ("offer", "time")))
            now = (
                in_utility(offers["offer"][old], offers["time"][old])[1],
                np.repeat(self._at_site[pair[old]], views),
            )
            later = carried_forward(sums[old].reshape(len(old) * views, -1), *changes, *now)
            sums[old] = later.reshape(len(old), views, -1)
        # A user signs off with an acknowledged message, so its last answer goes at once.
        kept = [some & present for some in self._segments]
        by_pair = [
            [sum_by_pair(offsets(some)[self._start], sums[some, view]) for some in kept]
            for view in range(views)
        ]
        answered = np.bincount(pair, present / (1 + (round - held["_round"]) / 2), len(self._at_site))
        return Response(np.array(by_pair), answered)
