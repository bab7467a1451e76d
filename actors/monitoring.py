"""The platform's own messages to a protocol's parties. Those about progress are outside the accounts."""

import numpy as np

from actors.messages import Message, PerLink, SummedMessage
from actors.party import COORDINATOR, GroupParty, Party, forget
from distroute.arrays import Floats


class Opening(Message):
    kind = "platform.Opening"
    flow: PerLink
    time: PerLink
    offer: Floats  # of a group's routes, and empty for others
    route_flow: Floats


class ProgressRequest(Message):
    kind = "platform.ProgressRequest"
    time: PerLink


class ProgressReport(SummedMessage):
    kind = "platform.ProgressReport"
    flow: PerLink
    paid: float
    change: float  # of the flows and, in utility, of the offers, summed over users
    site_moments: Floats  # by site group: users, their time, its squares; by each pair's mean time
    beyond_travel: float  # in a peak: the users' whole cost, less their travel time


class FinalOffersRequest(Message):
    kind = "platform.FinalOffersRequest"


class FinalOffers(Message):
    kind = "platform.FinalOffers"
    offer: Floats


MESSAGES: tuple[type[Message], ...] = (
    Opening,
    ProgressRequest,
    ProgressReport,
    FinalOffersRequest,
    FinalOffers,
)


def answer(party: Party, message: Message) -> None:
    if isinstance(message, Opening):
        forget(party)
        if isinstance(party, GroupParty):
            party.offer = message.offer
            party.flow = message.route_flow
            party._reported = message.offer.copy(), message.route_flow.copy()
            _follow(party, message.time)
        party.open(message.flow, message.time)
    elif isinstance(party, GroupParty):
        if np.shape(party.offer) != party.block.routes.shape:
            raise ValueError(f"offer has the shape {np.shape(party.offer)}, not {party.block.routes.shape}")
        is_final = isinstance(message, FinalOffersRequest)
        party.send(COORDINATOR, FinalOffers(party.offer) if is_final else _progress(party, message))


def _progress(group: GroupParty, request: Message) -> ProgressReport:
    assert isinstance(request, ProgressRequest)
    last_offer, last_flow = group._reported
    offer = np.array(group.offer, dtype=float)
    flow = group.flow
    group._reported = offer, flow.copy()
    moved = (
        np.abs(flow - last_flow).sum(),
        (group.settings.logit_scale or 1.0) * np.vdot(flow, abs(offer - last_offer)),
    )
    _follow(group, request.time)
    users = flow.sum(axis=1)
    time = (flow * group.along_routes(request.time)).sum(axis=1)
    by_pair = np.column_stack([users, time, time**2 / np.maximum(users, 1e-9)])
    beyond_travel = 0.0
    if "_slot_totals" in vars(group):
        by_pair = group._slot_totals[:, :3]
        beyond_travel = float(group._slot_totals[:, 3].sum() - time.sum())
    return ProgressReport(
        flow=group.onto_links(flow),
        paid=float(np.vdot(vars(group).get("_paid_flow", flow), offer)),
        change=float(max(moved)),
        site_moments=group.block.membership @ by_pair,
        beyond_travel=beyond_travel,
    )


def _follow(group: GroupParty, time: Floats) -> None:
    if group.settings.peak:
        group._cell_time = time
        group.follow()
