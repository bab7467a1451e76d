"""What the parties of link-admm say. `distroute.negotiation.group_block` explains the groups' fields."""

from dataclasses import dataclass

from actors.messages import Message
from distroute.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Survey(Message):
    """What would users do under these offers and route times? It changes no one's state."""

    offer: Floats  # (pairs, routes), in money
    time: Floats  # (views, pairs, routes)


@dataclass(frozen=True, eq=False)
class Census(Message):
    """The answer to a survey."""

    sums: Floats  # (views, segments, pairs, width), in units of utility
    surplus: Floats  # by view


@dataclass(frozen=True, eq=False)
class Offer(Message):
    """From groups to their users. An `opening` is acknowledged, and ends what was on the air before."""

    attempt: int
    opening: bool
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
    time: Floats
    price: Floats
    curvature: Floats
    budget_price: float
    view_weight: Floats
    site_weight: Floats
    site_mean: Floats
    sensitivity: Floats
    penalty_factor: float


@dataclass(frozen=True, eq=False)
class GroupConsensus(Message):
    time: Floats
    price: Floats
    curvature: Floats
    budget_price: float
    view_weight: Floats
    site_weight: Floats
    site_mean: Floats
    penalty_factor: float
    notable_change: float
    refresh: bool


@dataclass(frozen=True, eq=False)
class GroupProposal(Message):
    flow: Floats
    pull: Floats
    curvature: Floats
    totals: Floats
    spending: Floats
    site_moments: Floats
    flow_cells: Ints
    flow_values: Floats
    time_cells: Ints
    time_values: Floats


@dataclass(frozen=True, eq=False)
class OfferRequest(Message):
    """Asks groups for their offers, and is answered with an `Offer`."""


# An RSU's values are by view and link, flattened: it treats each view as further links.


@dataclass(frozen=True, eq=False)
class RoadOpening(Message):
    attempt: int
    flow: Floats
    price: Floats
    time_gradient: Floats
    curvature: Floats
    reach: Floats
    penalty_factor: float


@dataclass(frozen=True, eq=False)
class RoadConsensus(Message):
    price: Floats
    time: Floats
    curvature: Floats  # of the groups' terms in the link's time
    penalty_factor: float
    refresh: bool


@dataclass(frozen=True, eq=False)
class RoadProposal(Message):
    terms: Floats  # (2, links): a flow, and a pull on the time
    metric: Floats  # (2, links)
    lagrangian: Floats
    curvature: Floats  # what the groups' curvature comes to in the link's flow
    silence: int  # rounds since the quietest unit was last heard
