"""What the parties of link-admm say. Link values are (views, links); `group_block` explains the fields."""

from scipy.sparse import csr_array

from actors.messages import Largest, Message, PerLink, SummedMessage
from distroute.arrays import Floats


class GroupOpening(Message):
    """It follows each block's own `GroupOffers`."""

    time: Floats
    price: Floats
    curvature: Floats
    budget_price: float
    view_weight: Floats
    site_weight: Floats
    site_mean: Floats
    sensitivity: Floats
    penalty_factor: float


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
    momentum: float


class GroupProposal(SummedMessage):
    flow: PerLink
    pull: PerLink
    curvature: PerLink
    site_pull: Floats
    totals: Floats
    spending: Floats
    site_moments: Floats
    # Upper triangles of the projection's matrices, over each view's links and site groups, at a refresh.
    flow_matrix: csr_array | None
    time_matrix: csr_array | None


class ProjectionRequest(Message):
    """Asks the gateways for the products of their parts of the projection's matrices with two vectors."""

    only_asks = True
    links: PerLink  # (2, views, links): prices, and times
    sites: Floats  # (views, site groups): their mean times


class ProjectionProducts(SummedMessage):
    links: PerLink
    sites: Floats


class OfferRequest(Message):
    """Asks groups for their offers."""


class GroupOffers(Message):
    kind = "Offer"
    offer: Floats


class RsuOpening(Message):
    kind = "RoadOpening"
    flow: PerLink
    price: PerLink
    time_gradient: PerLink
    curvature: PerLink
    reach: PerLink
    penalty_factor: float


class RsuConsensus(Message):
    kind = "RoadConsensus"
    price: PerLink
    time: PerLink
    curvature: PerLink  # of the groups' terms in the link's time
    penalty_factor: float
    refresh: bool
    momentum: float


class RsuProposal(SummedMessage):
    kind = "RoadProposal"
    terms: PerLink  # (2, views, links): a flow, and a pull on the time
    diagonals: PerLink  # likewise: the RSUs' parts of the projection's two matrices
    curvature: PerLink  # what the groups' curvature comes to in the link's flow
    lagrangian: Floats  # by view
    silence: Largest  # rounds since the quietest unit was last heard


MESSAGES = (
    GroupOpening,
    GroupConsensus,
    GroupProposal,
    ProjectionRequest,
    ProjectionProducts,
    OfferRequest,
    GroupOffers,
    RsuOpening,
    RsuConsensus,
    RsuProposal,
)
