"""What the parties of link-admm say. Arrays have a row for each pair, or a value for each link."""

from dataclasses import dataclass

from actors.messages import Message
from distroute.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Survey(Message):
    """What would users do under these offers and route times? It changes no one's state."""

    offer: Floats
    time: Floats


@dataclass(frozen=True, eq=False)
class Census(Message):
    """The answer to a survey."""

    sums: Floats
    surplus: float


@dataclass(frozen=True, eq=False)
class Offer(Message):
    """From groups to their users. Round 0 opens the start numbered `attempt`."""

    attempt: int
    offer: Floats
    time: Floats


@dataclass(frozen=True, eq=False)
class Response(Message):
    """From users to their groups: sums over each pair's users, and how many of them are up to date."""

    sums: Floats
    answered: Floats


@dataclass(frozen=True, eq=False)
class GroupOpening(Message):
    attempt: int
    offer: Floats
    time: Floats  # by link
    site_weight: Floats
    site_mean: Floats
    sensitivity: float
    stiffness: float


@dataclass(frozen=True, eq=False)
class GroupConsensus(Message):
    price: Floats  # by link
    time: Floats
    site_weight: Floats
    site_mean: Floats
    stiffness: float  # a factor on every penalty
    unrest: float  # the change per user and round above which a group's oscillation matters


@dataclass(frozen=True, eq=False)
class GroupProposal(Message):
    """A block of groups' proposals, summed onto the block's links."""

    flow: Floats
    pull: Floats
    totals: Floats  # payments, multipliers times gaps, gaps, changes
    site_moments: Floats  # by site group: users, their time, its squares
    # Upper triangles of the projection's matrices; empty between refreshes.
    flow_cells: Ints
    flow_values: Floats
    time_cells: Ints
    time_values: Floats


@dataclass(frozen=True, eq=False)
class OfferRequest(Message):
    """Asks groups for their offers, and is answered with an `Offer`."""


@dataclass(frozen=True, eq=False)
class RoadOpening(Message):
    attempt: int
    flow: Floats
    reach: Floats
    site_totals: Floats  # by site group: users, their time
    stiffness: float


@dataclass(frozen=True, eq=False)
class RoadConsensus(Message):
    price: Floats
    time: Floats
    site_totals: Floats
    stiffness: float


@dataclass(frozen=True, eq=False)
class RoadProposal(Message):
    terms: Floats  # (2, links): a flow, and a pull on the time
    metric: Floats  # (2, links)
    site_mean: Floats
    lagrangian: float
    silence: int  # rounds since the quietest unit was last heard
