"""`choice simulate`: trips drawn from a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Ints, owners
from distroute.choice.demand import JourneyDemand
from distroute.choice.problem import link_flows
from distroute.choice.reading import read_demand
from distroute.choice.settings import ChoiceSettings
from distroute.choice.solvers.plan import Plan, make_plan
from distroute.choice.solvers.sampling import FEWER_TRIPS, draw_routes
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.network_frames import link_frame
from distroute.io.scenario import Scenario
from distroute.limits import ROUTES, require_within
from distroute.progress import Progress

_SINGLE_PAIR_TRIPS = 1000


@dataclass(frozen=True, eq=False)
class SimulateProblem:
    demand: JourneyDemand
    plan: Plan
    counts: Ints  # trips of each journey
    options: ChoiceSettings

    @property
    def seconds(self) -> float:
        return self.plan.seconds


def read_simulate(scenario: Scenario, options: ChoiceSettings) -> SimulateProblem:
    demand = read_demand(scenario, options)
    single = options.destination_node is not None
    total = options.trips or (_SINGLE_PAIR_TRIPS if single else round(demand.volume.sum()))
    require_within(total, ROUTES, "trips", "simulate", FEWER_TRIPS)
    if not total:
        raise InputError("the demand rounds to no trip; say how many to draw with --trips")
    # Systematic sampling gives each pair its share, rounded up or down.
    ends = np.cumsum(demand.volume)
    ends = np.floor(ends * total / ends[-1] + np.random.default_rng(options.seed).random())
    counts = np.diff(np.append(np.minimum(ends[:-1], total), total), prepend=0).astype(np.int64)
    plan = make_plan(demand.model, demand.journeys, options.memory_limit * 1e9, exact=True)
    return SimulateProblem(demand, plan, counts, options)


def simulate(problem: SimulateProblem, executor: Executor, progress: Progress) -> dict[str, Any]:
    """The fields of a `ChoiceSimulation`."""
    demand, model, options = problem.demand, problem.plan.model, problem.options
    utilities = model.at(demand.coefficients)
    draws = draw_routes(problem.plan, utilities, problem.counts, (options.seed,), executor, progress)
    served = demand.served(draws.has_route, drop=options.drop_infeasible)
    count, use = len(draws.journey), np.bincount(draws.moves, minlength=len(utilities.utility)).astype(float)
    if not count:
        raise InputError("every trip drawn fell on a pair without a route; draw more with --trips")
    links, trip = model.moves.target[draws.moves], owners(draws.start)
    if model.given:
        links = np.insert(links, draws.start[:-1], demand.journeys.place[draws.journey])
        trip = owners(draws.start + np.arange(count + 1))
    columns = {
        "trip_id": pl.Series(trip + 1).cast(pl.String),
        "link_id": pl.Series(demand.network.link_ids).gather(links),
    }
    budgets = {name: budget[draws.journey[trip]] for name, budget in demand.budget_columns().items()}
    flow = link_flows(model, demand.journeys, problem.counts * draws.has_route.astype(float), use)
    return {
        "status": "simulated",
        "warnings": served.notes,
        "rounded_costs": sum(resource.rounded for resource in model.resources),
        "n_trips": count,
        "dropped_demand": served.dropped,
        "mean_attributes": {name: float(use @ x) / count for name, x in demand.attributes.items()},
        "trips": pl.DataFrame(columns | budgets),
        "link_flows": link_frame(demand.network, flow=flow),
    }
