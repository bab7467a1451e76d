"""`choice predict`: values, link flows and route probabilities for a demand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats, offsets
from distroute.choice.demand import JourneyDemand
from distroute.choice.estimation.likelihood import Likelihood
from distroute.choice.inputs.trips import CheckedTrips, check_trips, listed_routes, read_trips
from distroute.choice.problem import link_flows
from distroute.choice.reading import read_demand
from distroute.choice.settings import ChoiceSettings
from distroute.choice.solvers.plan import Plan, Solver, make_plan
from distroute.choice.solvers.route_details import DestinationDetails, PairDetails, route_details
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.network_frames import link_frame, link_sequences, node_labels
from distroute.io.scenario import Scenario
from distroute.progress import Progress

_FEW_PAIRS, _FEW_STATES = 1000, 2e6  # up to here, details come unasked


@dataclass(frozen=True, eq=False)
class PredictProblem:
    demand: JourneyDemand
    plan: Plan
    options: ChoiceSettings
    listed: CheckedTrips | None  # routes whose probabilities are asked for

    @property
    def details(self) -> bool:
        pairs, states = len(self.demand.volume), max(batch.state_bound for batch in self.plan.batches)
        small = pairs == 1 or (pairs <= _FEW_PAIRS and pairs * states <= _FEW_STATES)
        return small if self.options.details is None else self.options.details

    @property
    def seconds(self) -> float:
        return self.plan.seconds * (50 if self.options.details else 1)


def read_predict(scenario: Scenario, options: ChoiceSettings) -> PredictProblem:
    demand = read_demand(scenario, options)
    network, model, routes = demand.network, demand.model, None
    if not isinstance(options.routes, int):
        routes = listed_routes(options.routes, network, model) if options.routes else None
    elif "routes" not in options.model_fields_set and (table := scenario.optional("routes")) is not None:
        routes = read_trips(table, network, model, "route_id")
    plan = make_plan(model, demand.journeys, options.memory_limit * 1e9)
    return PredictProblem(demand, plan, options, check_trips(routes, network, model) if routes else None)


def predict(problem: PredictProblem, executor: Executor, progress: Progress) -> dict[str, Any]:
    """The fields of a `ChoicePrediction`."""
    model, utilities = problem.plan.model, problem.plan.model.at(problem.demand.coefficients)
    progress("loading", pairs=len(problem.demand.volume))
    solution = Solver(problem.plan, executor)(utilities, problem.demand.volume)
    has_route = np.isfinite(solution.value)
    demand = problem.demand.served(has_route, drop=problem.options.drop_infeasible)
    value, volume, total = solution.value[has_route], demand.volume, float(demand.volume.sum())
    log_z = float(volume @ value) / total
    fields: dict[str, Any] = {
        "status": "solved",
        "warnings": demand.notes,
        "method": problem.plan.method,
        "rounded_costs": sum(resource.rounded for resource in model.resources),
        "demand": total,
        "dropped_demand": demand.dropped,
        "intrazonal_demand": demand.intrazonal,
        "value": log_z * model.mu,
        "log_z": log_z,
        "expected_attributes": {
            name: float(solution.use @ x) / total for name, x in demand.attributes.items()
        },
        "expected_log_likelihood": None
        if model.nested
        else float(solution.use @ utilities.utility) / total - log_z,
        "link_flows": link_frame(
            demand.network, flow=link_flows(model, demand.journeys, volume, solution.use)
        ),
        "pairs": demand.frame().with_columns(volume=volume, value=value * model.mu),
    }
    if problem.details:
        fields |= _details(problem, demand, fields["pairs"], executor, progress)
    if problem.listed:
        fields["routes"] = _listed_table(problem, problem.listed, executor)
    if demand.observed:
        trips = demand.observed.journeys
        at = Likelihood(make_plan(model, trips, problem.plan.memory), trips, executor)(demand.coefficients)
        gradient = dict(zip(model.names, at.gradient.tolist(), strict=True))
        fields |= {"log_likelihood": at.value, "gradient": gradient, "n_trips": len(trips)}
    return fields


def _details(
    problem: PredictProblem,
    demand: JourneyDemand,
    table: pl.DataFrame,
    executor: Executor,
    progress: Progress,
) -> dict[str, Any]:
    try:
        plan = make_plan(demand.model, demand.journeys, problem.plan.memory, width=1, exact=True)
    except InputError as error:
        if problem.options.details:
            raise
        return {"warnings": (*demand.notes, f"routes and values are left out, since for them {error}")}
    wanted = problem.options.routes if isinstance(problem.options.routes, int) and not problem.listed else 0
    attributes = np.column_stack(list(demand.attributes.values()))
    common = executor.share(plan), plan.model.at(demand.coefficients), attributes, wanted
    by_journey: dict[int, PairDetails] = {}
    values = []
    for batch, found in zip(
        plan.batches, executor.map(route_details, range(len(plan.batches)), *common), strict=True
    ):
        by_journey |= zip(batch.members.tolist(), found.pairs, strict=True)
        values.append(_value_table(demand, int(batch.members[0]), found))
        progress("describing routes", pairs=len(by_journey), of=len(table))
    pairs = [by_journey[journey] for journey in range(len(table))]
    expected = np.array([pair.attributes for pair in pairs]).T
    log_likelihood = np.array([pair.log_likelihood for pair in pairs])
    counts = [pair.route_count for pair in pairs]
    return {
        "pairs": table.with_columns(
            pl.Series("route_count", [None if n != n else str(n) for n in counts], pl.String),
            pl.Series("expected_log_likelihood", log_likelihood),
            *(pl.Series(f"expected_{name}", x) for name, x in zip(demand.attributes, expected, strict=True)),
        ),
        "expected_log_likelihood": float(np.average(log_likelihood, weights=demand.volume)),
        "route_count": counts[0] if len(counts) == 1 and isinstance(counts[0], int) else None,
        "routes": _likeliest_table(demand, pairs) if wanted else None,
        "values": pl.concat(values),
    }


def _value_table(demand: JourneyDemand, journey: int, found: DestinationDetails) -> pl.DataFrame:
    """The states at the ends of links; the values at origins are in the table of pairs."""
    network, model = demand.network, demand.model
    links = np.flatnonzero(found.place < network.link_count)
    links = links[np.argsort(found.place[links], kind="stable")]
    destination = np.full(len(links), demand.journeys.destination[journey])
    columns = {
        "destination": node_labels(network, destination),
        "link_id": pl.Series(network.link_ids).gather(found.place[links]),
    }
    budgets: dict[str, Floats] = {}
    for j, resource in enumerate(model.resources):
        name = resource.constraint.cost + (
            f"_{j + 1}" if f"{resource.constraint.cost}_left" in budgets else ""
        )
        budgets[f"{name}_left"] = (found.left[links, j] * resource.unit).round(12)
        if resource.depends_on_full_budget and isinstance(resource.constraint.budget, str):
            budgets[f"{name}_full"] = np.full(
                len(links), demand.journeys.full[journey, j] * resource.unit
            ).round(12)
    return pl.DataFrame(columns | budgets | {"value": found.value[links] * model.mu})


def _likeliest_table(demand: JourneyDemand, pairs: list[PairDetails]) -> pl.DataFrame:
    routes = [route for pair in pairs for route in pair.routes]
    journey = np.repeat(np.arange(len(pairs)), [len(pair.routes) for pair in pairs])
    start = offsets([len(links) for links, _ in routes])
    links = np.concatenate([links for links, _ in routes])
    log_probability = np.array([log_probability for _, log_probability in routes])
    return (
        demand.frame()[journey]
        .insert_column(0, pl.int_range(1, len(routes) + 1, eager=True).cast(pl.String).alias("route_id"))
        .with_columns(
            link_ids=link_sequences(demand.network, start, links),
            probability=np.exp(log_probability),
            log_probability=log_probability,
        )
    )


def _listed_table(problem: PredictProblem, listed: CheckedTrips, executor: Executor) -> pl.DataFrame:
    """Each route's probability among the routes of its own pair; 0, with the reason, if it is infeasible."""
    network, routes, journeys = problem.demand.network, listed.trips, listed.journeys
    log_probability = np.full(len(routes.ids), -np.inf)
    if len(journeys):
        likelihood = Likelihood(
            make_plan(problem.plan.model, journeys, problem.plan.memory), journeys, executor
        )
        log_probability[listed.feasible] = likelihood(problem.demand.coefficients).by_trip
    frame = pl.DataFrame(
        {
            "route_id": routes.ids,
            "origin": node_labels(network, network.tail[routes.links[routes.start[:-1]]]),
            "destination": node_labels(network, network.head[routes.links[routes.start[1:] - 1]]),
            "link_ids": link_sequences(network, routes.start, routes.links),
            "probability": np.exp(log_probability),
            "log_probability": pl.Series(log_probability).replace(-np.inf, None),
            "reason": pl.Series([listed.reasons.get(r) for r in range(len(routes.ids))], dtype=pl.String),
        }
    )
    has_links = pl.Series(np.minimum.reduceat(routes.links, routes.start[:-1]) >= 0)
    return frame.with_columns(pl.when(has_links).then(pl.col("origin", "destination", "link_ids")))
