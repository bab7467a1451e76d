"""`choice predict`: values, link flows and route probabilities for a demand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats, offsets
from distroute.choice.demand import Loading, read_loading
from distroute.choice.details import DestinationDetails, PairDetails, describe
from distroute.choice.likelihood import Likelihood
from distroute.choice.model import link_flows
from distroute.choice.plan import Plan, Solver, make_plan
from distroute.choice.settings import ChoiceSettings
from distroute.choice.trips import CheckedTrips, check_trips, listed_routes, read_trips
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.network_frames import link_frame, link_sequences, node_labels
from distroute.io.scenario import Scenario
from distroute.progress import Progress

_FEW_PAIRS, _FEW_STATES = 1000, 2e6  # up to here, details come unasked


@dataclass(frozen=True, eq=False)
class PredictProblem:
    loading: Loading
    plan: Plan
    options: ChoiceSettings
    listed: CheckedTrips | None  # routes whose probabilities are asked for

    @property
    def details(self) -> bool:
        pairs, states = len(self.loading.volume), max(batch.state_bound for batch in self.plan.batches)
        small = pairs == 1 or (pairs <= _FEW_PAIRS and pairs * states <= _FEW_STATES)
        return small if self.options.details is None else self.options.details

    @property
    def seconds(self) -> float:
        return self.plan.seconds * (50 if self.options.details else 1)


def read_predict(scenario: Scenario, options: ChoiceSettings) -> PredictProblem:
    loading = read_loading(scenario, options)
    network, model, routes = loading.network, loading.model, None
    if not isinstance(options.routes, int):
        routes = listed_routes(options.routes, network, model) if options.routes else None
    elif "routes" not in options.model_fields_set and (table := scenario.optional("routes")) is not None:
        routes = read_trips(table, network, model, "route_id")
    plan = make_plan(model, loading.journeys, options.memory_limit * 1e9)
    return PredictProblem(loading, plan, options, check_trips(routes, network, model) if routes else None)


def predict(problem: PredictProblem, executor: Executor, progress: Progress) -> dict[str, Any]:
    """The fields of a `ChoicePrediction`."""
    model, point = problem.plan.model, problem.plan.model.at(problem.loading.coefficients)
    progress("loading", pairs=len(problem.loading.volume))
    outcome = Solver(problem.plan, executor)(point, problem.loading.volume)
    has_route = np.isfinite(outcome.value)
    loading = problem.loading.served(has_route, drop=problem.options.drop_infeasible)
    value, volume, demand = outcome.value[has_route], loading.volume, float(loading.volume.sum())
    log_z = float(volume @ value) / demand
    fields: dict[str, Any] = {
        "status": "solved",
        "warnings": loading.notes,
        "method": problem.plan.method,
        "rounded_costs": sum(rule.rounded for rule in model.rules),
        "demand": demand,
        "dropped_demand": loading.dropped,
        "intrazonal_demand": loading.intrazonal,
        "value": log_z * model.mu,
        "log_z": log_z,
        "expected_attributes": {
            name: float(outcome.use @ x) / demand for name, x in loading.attributes.items()
        },
        "expected_log_likelihood": None
        if model.nested
        else float(outcome.use @ point.utility) / demand - log_z,
        "link_flows": link_frame(
            loading.network, flow=link_flows(model, loading.journeys, volume, outcome.use)
        ),
        "pairs": loading.frame().with_columns(volume=volume, value=value * model.mu),
    }
    if problem.details:
        fields |= _details(problem, loading, fields["pairs"], executor, progress)
    if problem.listed:
        fields["routes"] = _listed_table(problem, problem.listed, executor)
    if loading.observed:
        trips = loading.observed.journeys
        at = Likelihood(make_plan(model, trips, problem.plan.memory), trips, executor)(loading.coefficients)
        gradient = dict(zip(model.names, at.gradient.tolist(), strict=True))
        fields |= {"log_likelihood": at.value, "gradient": gradient, "n_trips": len(trips)}
    return fields


def _details(
    problem: PredictProblem, loading: Loading, table: pl.DataFrame, executor: Executor, progress: Progress
) -> dict[str, Any]:
    try:
        plan = make_plan(loading.model, loading.journeys, problem.plan.memory, width=1, exact=True)
    except InputError as error:
        if problem.options.details:
            raise
        return {"warnings": (*loading.notes, f"routes and values are left out, since for them {error}")}
    wanted = problem.options.routes if isinstance(problem.options.routes, int) and not problem.listed else 0
    attributes = np.column_stack(list(loading.attributes.values()))
    common = executor.share(plan), plan.model.at(loading.coefficients), attributes, wanted
    by_journey: dict[int, PairDetails] = {}
    values = []
    for batch, found in zip(
        plan.batches, executor.map(describe, range(len(plan.batches)), *common), strict=True
    ):
        by_journey |= zip(batch.members.tolist(), found.pairs, strict=True)
        values.append(_value_table(loading, int(batch.members[0]), found))
        progress("describing routes", pairs=len(by_journey), of=len(table))
    pairs = [by_journey[journey] for journey in range(len(table))]
    expected = np.array([pair.attributes for pair in pairs]).T
    log_likelihood = np.array([pair.log_likelihood for pair in pairs])
    counts = [pair.route_count for pair in pairs]
    return {
        "pairs": table.with_columns(
            pl.Series("route_count", [None if n != n else str(n) for n in counts], pl.String),
            pl.Series("expected_log_likelihood", log_likelihood),
            *(pl.Series(f"expected_{name}", x) for name, x in zip(loading.attributes, expected, strict=True)),
        ),
        "expected_log_likelihood": float(np.average(log_likelihood, weights=loading.volume)),
        "route_count": counts[0] if len(counts) == 1 and isinstance(counts[0], int) else None,
        "routes": _likeliest_table(loading, pairs) if wanted else None,
        "values": pl.concat(values),
    }


def _value_table(loading: Loading, journey: int, found: DestinationDetails) -> pl.DataFrame:
    """The states at the ends of links; the values at origins are in the table of pairs."""
    network, model = loading.network, loading.model
    links = np.flatnonzero(found.place < network.link_count)
    links = links[np.argsort(found.place[links], kind="stable")]
    destination = np.full(len(links), loading.journeys.destination[journey])
    columns = {
        "destination": node_labels(network, destination),
        "link_id": pl.Series(network.link_ids).gather(found.place[links]),
    }
    budgets: dict[str, Floats] = {}
    for j, rule in enumerate(model.rules):
        name = rule.constraint.cost + (f"_{j + 1}" if f"{rule.constraint.cost}_left" in budgets else "")
        budgets[f"{name}_left"] = (found.left[links, j] * rule.unit).round(12)
        if rule.anchored and isinstance(rule.constraint.budget, str):
            budgets[f"{name}_full"] = np.full(
                len(links), loading.journeys.full[journey, j] * rule.unit
            ).round(12)
    return pl.DataFrame(columns | budgets | {"value": found.value[links] * model.mu})


def _likeliest_table(loading: Loading, pairs: list[PairDetails]) -> pl.DataFrame:
    routes = [route for pair in pairs for route in pair.routes]
    journey = np.repeat(np.arange(len(pairs)), [len(pair.routes) for pair in pairs])
    start, links = (
        offsets([len(links) for links, _ in routes]),
        np.concatenate([links for links, _ in routes]),
    )
    log_probability = np.array([log_probability for _, log_probability in routes])
    return (
        loading.frame()[journey]
        .insert_column(0, pl.int_range(1, len(routes) + 1, eager=True).cast(pl.String).alias("route_id"))
        .with_columns(
            link_ids=link_sequences(loading.network, start, links),
            probability=np.exp(log_probability),
            log_probability=log_probability,
        )
    )


def _listed_table(problem: PredictProblem, listed: CheckedTrips, executor: Executor) -> pl.DataFrame:
    """Each route's probability among the routes of its own pair; 0, with the reason, if it is infeasible."""
    network, routes, journeys = problem.loading.network, listed.trips, listed.journeys
    log_probability = np.full(len(routes.ids), -np.inf)
    if len(journeys):
        likelihood = Likelihood(
            make_plan(problem.plan.model, journeys, problem.plan.memory), journeys, executor
        )
        log_probability[listed.feasible] = likelihood(problem.loading.coefficients).by_trip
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
