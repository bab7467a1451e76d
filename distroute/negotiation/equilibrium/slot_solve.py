"""The equilibrium of a peak under a survey's offers, and the prices of its cells."""

from typing import Any

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError, NoSolutionError
from distroute.io.clock import clock_text
from distroute.negotiation.equilibrium.adjoint import BlockResponses, NetworkResponse, Weights
from distroute.negotiation.equilibrium.objective import inequity_of
from distroute.negotiation.equilibrium.slot_survey import PricedTimes, SlotResponse
from distroute.negotiation.equilibrium.solve import EXACT_UTILITY, OfferEquilibrium
from distroute.negotiation.equilibrium.survey import Survey
from distroute.negotiation.peak.equilibrium import find_flows, find_prices, flows_near
from distroute.negotiation.peak.queues import QueueLinks
from distroute.negotiation.problem import Costs, Problem
from distroute.network.equilibrium import Equilibrium

_FINEST = 1e-9  # the error in utility that round-off allows, since a queue adds up the cells before it
_FINEST_PRICES = (
    1e-4  # the prices jump where an entry passes from one cell to the next, so more means nothing
)
_OVERRUN = 1e-6  # of the users


class _Demand:
    """The users of a survey, with the views side by side."""

    def __init__(self, survey: Survey, shape: tuple[int, int]):
        self._survey = survey
        self.shape = shape
        self.blocks: BlockResponses  # at the last loading
        self._last: tuple[Floats, Floats] | None = None

    def load(self, time: Floats) -> Floats:
        if not (self._last and np.array_equal(time, self._last[0])):
            self._last = time, self.ask(time.reshape(self.shape))
        return self._last[1]

    def ask(self, question: Any) -> Floats:
        loaded = self._survey.load(question)
        self.blocks = loaded.responses.blocks
        return loaded.flow.ravel()

    def diversion(self, rise: Floats) -> Floats:
        return self.blocks.total(SlotResponse.diversion, rise.reshape(self.shape)).ravel()

    def transposed_diversion(self, price: Floats) -> Floats:
        return self.blocks.total(SlotResponse.transposed_diversion, price.reshape(self.shape)).ravel()

    def diagonal(self) -> Floats:
        return self.blocks.total(SlotResponse.diversion_diagonal).ravel()


class PeakResponse(NetworkResponse):
    """All users' response at an equilibrium. For a gradient it asks them again, with the prices."""

    _demand: _Demand
    _links: QueueLinks
    _time: Floats
    _asked: list[tuple[Floats, Floats]]  # the weights of money and the prices of the last question

    def __init__(self, demand: _Demand, links: QueueLinks, time: Floats):
        vars(self).update(_demand=demand, _links=links, _time=time, _asked=[])

    @property
    def blocks(self) -> BlockResponses:
        return self._demand.blocks

    def potential_users(self) -> Floats:
        return np.zeros(self._time.shape[1])  # the metric of a queue has no use for them

    def site_moments(self) -> Floats:
        return self.blocks.total(SlotResponse.site_moments)

    def route_flows(self) -> list[Floats]:
        return self.blocks.each(SlotResponse.route_flow)

    def paid_route_flows(self) -> list[Floats]:
        return self.blocks.each(SlotResponse.paid_route_flow)

    def curvature(self, site_weight: Floats) -> Floats:
        """Schedule delay keeps the users' times apart, so inequity is never steep."""
        return np.zeros_like(self._time)

    def link_prices(self, costs: Any, flow: Floats, weights: Weights, accuracy: float) -> Floats:
        def gradient(external: Floats) -> Floats:
            price = self._time + external.reshape(flow.shape)
            return (self.time_gradient(weights, price) + flow).ravel()

        jacobian = self._links.jacobian(flow.ravel())
        external = find_prices(
            jacobian, self._demand, gradient, np.zeros(flow.size), max(accuracy, _FINEST_PRICES)
        )
        return self._time + external.reshape(flow.shape)

    def time_gradient(self, weights: Weights, price: Floats) -> Floats:
        """That of the groups' terms, which leave the travel time x . y to the RSUs."""
        self._price(weights, price)
        whole = self.blocks.total(SlotResponse.link_time_gradient, price - self._time)
        return whole - self.blocks.total(SlotResponse.flow)

    def stationarity(self, weights: Weights, price: Floats, scales: Floats) -> Floats:
        self._price(weights, price)
        return self.blocks.total(SlotResponse.stationarity, weights, scales)

    def _price(self, weights: Weights, price: Floats) -> None:
        """A user's whole cost holds its own time, so the price of its flow is only what it costs others."""
        if not (self._asked and all(map(np.array_equal, self._asked[0], (weights.money, price)))):
            self._demand.ask(PricedTimes(self._time, price - self._time, weights))
            self._asked[:] = [(weights.money, price)]


def peak_equilibrium(
    problem: Problem,
    survey: Survey,
    start: Floats | None = None,
    near: Floats | None = None,
    *,
    precision: float = EXACT_UTILITY,
    is_logit: bool = True,
) -> OfferEquilibrium:
    """As `surveyed_equilibrium`. Raises NoSolutionError if none is found, or its queues outlast the cells."""
    links = problem.view_links
    assert isinstance(links, QueueLinks)
    shape = len(problem.view_scales), problem.link_model.size
    demand = _Demand(survey, shape)
    if start is not None:
        start = np.broadcast_to(start, shape).ravel()
        demand.load(links.time(start))
    elif near is not None:
        start = flows_near(links, demand, np.broadcast_to(near, shape).ravel())
    else:
        demand.load(links.time(0.0))
    users = len(problem.users)
    sensitivity = np.maximum(demand.blocks.total(SlotResponse.totals)[:, 3] / users, 0.01 / links.slot)
    tolerance = max(precision, _FINEST) / sensitivity.max()
    found = find_flows(links, demand, start, tolerance)

    time = links.time(found.flow)
    flow = demand.load(time).reshape(shape)
    time = time.reshape(shape)
    _refuse_overrun(problem, flow)
    if not found.residual <= tolerance:
        raise NoSolutionError(
            f"no equilibrium of the peak was found: flows still differ from what users choose by queues of "
            f"{found.residual / links.slot:.2g} slots. That can happen where roads are far over capacity or "
            "choice is very sharp; check the demand and the capacities, or lower nesting or time_sensitivity",
            status="no_equilibrium",
        )
    responses = PeakResponse(demand, links, time)
    moments = responses.site_moments()
    costs = []
    for view, (paid, spent, whole, _) in enumerate(demand.blocks.total(SlotResponse.totals).tolist()):
        travel = float((flow[view] * time[view]).sum())
        inequity = inequity_of(moments[view], problem.site_weights)
        costs.append(Costs(travel, paid, inequity, schedule_delay=spent - travel, tastes=whole - spent))
    return OfferEquilibrium(
        offers=survey.offers,
        equilibrium=Equilibrium(flow[0], time[0], found.residual, 0, True),
        flow=flow,
        time=time,
        view_costs=tuple(costs),
        site_moments=moments,
        sensitivity=sensitivity,
        responses=responses,
    )


class QueueOverrunError(InputError):
    """Some trips have not ended by the last cell."""


def _refuse_overrun(problem: Problem, flow: Floats) -> None:
    """The last cell stands for all later times, so it must stay empty."""
    peak = problem.peak
    links = problem.view_links
    assert peak and isinstance(links, QueueLinks)
    if flow.reshape(-1, peak.cells)[:, -1].sum() <= _OVERRUN * len(problem.users):
        return
    wait = links.state(flow.ravel()).wait[:, peak.slots - 1] * (flow.reshape(-1, peak.cells).sum(axis=1) > 0)
    link = problem.network.link_ids[int(wait.argmax()) % problem.network.link_count]
    raise QueueOverrunError(
        f"peak: the queue on link {link!r} outlasts the slots: it is {wait.max() / peak.minute:,.0f} "
        f"minutes long when they end at {clock_text(peak.cell_starts[peak.slots])}, and some trips have not "
        f"ended by {clock_text(peak.cell_starts[-1])}. Check that the demand is that of one peak and that "
        "capacities and background flows are hourly, or give more slots"
    )
