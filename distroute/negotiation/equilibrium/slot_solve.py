"""The equilibrium of a peak under a survey's offers, and the prices of its cells."""

from typing import Any

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError, NoSolutionError
from distroute.io.clock import clock_text
from distroute.negotiation.equilibrium.adjoint import NetworkResponse, Weights
from distroute.negotiation.equilibrium.objective import inequity_of
from distroute.negotiation.equilibrium.slot_survey import PricedTimes
from distroute.negotiation.equilibrium.solve import EXACT_UTILITY, OfferEquilibrium
from distroute.negotiation.equilibrium.survey import Survey
from distroute.negotiation.peak.equilibrium import find_flows, find_prices, flows_near
from distroute.negotiation.peak.queues import QueueLinks
from distroute.negotiation.problem import Costs, Problem
from distroute.network.equilibrium import Equilibrium

_FINEST = 1e-9  # the error in utility that round-off allows, since a queue adds up the cells before it
_FINEST_PRICES = 1e-4  # prices jump where an entry passes from one cell to the next, so more means nothing
_OVERRUN = 1e-6  # of the users


class PeakResponse(NetworkResponse):
    """All users' response to the last `load`. For a gradient it asks them again, with the prices.

    It is also the solvers' `Demand`, whose vectors have the views side by side.
    """

    def __init__(self, survey: Survey, links: QueueLinks, views: int):
        self._survey = survey
        self._links = links
        self._time = np.full((views, links.size // views), np.nan)  # of the last loading
        self._flow = self._time
        self._priced: tuple[Floats, Floats] | None = None  # the last question's weights of money and prices

    def load(self, time: Floats) -> Floats:
        time = time.reshape(self._time.shape)
        if not np.array_equal(time, self._time):
            self._time = time
            self._priced = None
            self._flow = self._ask(time)
        return self._flow.ravel()

    def diversion(self, rise: Floats) -> Floats:
        return super().diversion(rise.reshape(self._time.shape)).ravel()

    def transposed_diversion(self, price: Floats) -> Floats:
        return self.blocks.total("transposed_diversion", price.reshape(self._time.shape)).ravel()

    def diversion_diagonal(self) -> Floats:
        return super().diversion_diagonal().ravel()

    def potential_users(self) -> Floats:
        return np.zeros(self._time.shape[1])  # the metric of a queue has no use for them

    def curvature(self, site_weight: Floats) -> Floats:
        """Schedule delay keeps the users' times apart, so inequity is never steep."""
        return np.zeros_like(self._time)

    def link_prices(self, costs: Any, flow: Floats, weights: Weights, accuracy: float) -> Floats:
        def gradient(external: Floats) -> Floats:
            price = self._time + external.reshape(flow.shape)
            return (self.time_gradient(weights, price) + flow).ravel()

        jacobian = self._links.jacobian(flow.ravel())
        external = find_prices(jacobian, self, gradient, np.zeros(flow.size), max(accuracy, _FINEST_PRICES))
        return self._time + external.reshape(flow.shape)

    def time_gradient(self, weights: Weights, price: Floats) -> Floats:
        """That of the groups' terms, which leave the travel time x . y to the RSUs."""
        self._price(weights, price)
        return super().time_gradient(weights, price - self._time) - self._flow

    def stationarity(self, weights: Weights, price: Floats, scales: Floats) -> Floats:
        self._price(weights, price)
        return super().stationarity(weights, price, scales)

    def _price(self, weights: Weights, price: Floats) -> None:
        """A user's whole cost holds its own time, so the price of its flow is only what it costs others."""
        if not (self._priced and all(map(np.array_equal, self._priced, (weights.money, price)))):
            self._flow = self._ask(PricedTimes(self._time, price - self._time, weights))
            self._priced = weights.money, price

    def _ask(self, question: Any) -> Floats:
        loaded = self._survey.load(question)
        self.blocks = loaded.responses.blocks
        return loaded.flow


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
    responses = PeakResponse(survey, links, shape[0])
    if start is not None:
        start = np.broadcast_to(start, shape).ravel()
        responses.load(links.time(start))
    elif near is not None:
        start = flows_near(links, responses, np.broadcast_to(near, shape).ravel())
    else:
        responses.load(links.time(0.0))
    users = len(problem.users)
    sensitivity = np.maximum(responses.totals()[:, 3] / users, 0.01 / links.slot)
    tolerance = max(precision, _FINEST) / sensitivity.max()
    found = find_flows(links, responses, start, tolerance)

    time = links.time(found.flow)
    flow = responses.load(time).reshape(shape)
    time = time.reshape(shape)
    _refuse_overrun(problem, flow)
    if not found.residual <= tolerance:
        raise NoSolutionError(
            f"no equilibrium of the peak was found: flows still differ from what users choose by queues of "
            f"{found.residual / links.slot:.2g} slots. That can happen where roads are far over capacity or "
            "choice is very sharp; check the demand and the capacities, or lower nesting or time_sensitivity",
            status="no_equilibrium",
        )
    moments = responses.site_moments()
    costs = []
    for view, (paid, spent, whole, _) in enumerate(responses.totals().tolist()):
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
