"""The way from a group to a block of its users and back."""

from typing import Any

import numpy as np

from actors.radio.channel import Channel, Clock, Hop, Tally
from distroute.arrays import Flags, Floats, offsets, owners
from distroute.negotiation.schedule import Churn
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.responses import carried_forward, sum_by_pair
from distroute.negotiation.users.shard import Shard

_DOWN, _UP = Hop("groups", "users", 1, 4), Hop("users", "groups", 2, 4)


class DirectLink:
    """No radio: everyone hears and is heard, and the messages are only counted."""

    def __init__(self, users: Shard, settings: NegotiateSettings, churn: Churn | None):
        self._users, self._churn, self._asked = users, churn, 0
        # Without a radio only their number matters, and it should take no memory.
        agents = users.runs.numbers if settings.radio else np.broadcast_to(0, users.start[-1])
        self._down, self._up = (Channel(settings.radio, settings.seed, hop, agents) for hop in (_DOWN, _UP))

    def query(self, offer: Floats, time: Floats, round: int, clock: Clock) -> tuple[Floats, Floats]:
        """The sums and the surplus of the users who are present in `round`."""
        return self._users.query(offer, time, self._churn.present(round) if self._churn else None)

    def ask(self, offer: Floats, time: Floats, opening: bool, clock: Clock) -> tuple[Floats, Floats]:
        """The sums as the group gets them, and how many of each pair's users are up to date."""
        sums = self._users.respond(offer, time)
        if not opening:
            self._count(clock)
            self._down.count(self._asked, {"offer": offer, "time": time.swapaxes(0, 1)})
            self._up.count(self._asked, {"sums": sums[:, 0].swapaxes(0, 1)})
        return sums, self._users.runs.counts.astype(float)

    def tallies(self) -> list[Tally]:
        return self._down.tallies() + self._up.tallies()

    def state(self) -> dict[str, Any]:
        return {"asked": self._asked, "down": self._down.state(), "up": self._up.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._asked = state["asked"]
        self._down.restore(state["down"])
        self._up.restore(state["up"])

    def _count(self, clock: Clock) -> None:
        self._asked += 1
        self._down.clock = self._up.clock = clock


class AbstractLink(DirectLink):
    """Each user answers the last offer that it heard, and the last answers that arrived are summed."""

    def ask(self, offer: Floats, time: Floats, opening: bool, clock: Clock) -> tuple[Floats, Floats]:
        users, down, up, pair = self._users, self._down, self._up, owners(self._users.start)
        present = self._churn.present(clock.round) if self._churn else np.ones(len(pair), dtype=bool)
        offers = {"offer": offer[pair] * users.participates[:, None], "time": time.swapaxes(0, 1)[pair]}
        if opening := opening or not down.held:
            down.open(self._asked, offers)
        else:
            self._count(clock)
            heard = down.carry(self._asked, offers, sending=present) & present

        offered = down.held
        sums = users.respond_singly(offered["offer"], offered["time"].swapaxes(0, 1)).swapaxes(0, 1)
        answers = {"sums": sums, "_offer": offered["offer"], "_time": offered["time"], "_round": down.stamp}
        if opening:
            up.open(self._asked, answers | {"sums": sums * present[:, None, None]})
        else:
            up.carry(self._asked, answers, sending=heard)
        age = self._asked - up.held["_round"]
        # A user signs off with an acknowledged message, so its last answer goes at once.
        answered: np.ndarray = np.bincount(pair, present / (1 + age / 2), len(offer))
        return self._by_pair(self._brought_up_to_date(offers, np.flatnonzero(age)), present), answered

    def _brought_up_to_date(self, offers: dict[str, Floats], old: np.ndarray) -> Floats:
        """The receiving end knows which offer each answer was to, and moves an old one to first order."""
        held, users = self._up.held, self._users
        sums, scale = held["sums"].copy(), users.conduct.scales[:, None]
        if len(old):
            routes, at_site = (
                offers["offer"].shape[1],
                np.repeat(users.at_site[owners(users.start)[old]], len(scale)),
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

    def _by_pair(self, rows: Floats, present: Flags) -> Floats:
        users = self._users
        kept = [present & users.participates, present & ~users.participates][: users.conduct.segments]
        return np.array(
            [
                [sum_by_pair(offsets(some)[users.start], view[some]) for some in kept]
                for view in rows.swapaxes(0, 1)
            ]
        )


def users_link(users: Shard, settings: NegotiateSettings, churn: Churn | None) -> DirectLink:
    return (AbstractLink if settings.radio else DirectLink)(users, settings, churn)
