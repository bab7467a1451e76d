"""`choice simulate`: draw routes option by option. Each destination of a batch has its own random stream."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numba import njit

from distroute.arrays import Flags, Floats, Ints, members, offsets, owners
from distroute.choice.demand import Loading, read_loading
from distroute.choice.model import Journeys, Point, link_flows
from distroute.choice.plan import Plan, make_plan
from distroute.choice.recursion import Policy
from distroute.choice.settings import ChoiceSettings
from distroute.choice.states import build_states
from distroute.errors import InputError
from distroute.executor import IN_PROCESS, Executor
from distroute.io.network_frames import link_frame
from distroute.io.scenario import Scenario
from distroute.limits import ROUTES, require_within
from distroute.progress import Progress, silent

_SINGLE_PAIR_TRIPS = 1000
_MOST_MOVES = 500_000_000
_FEWER = "give fewer with --trips"


@dataclass(frozen=True, eq=False)
class SimulateProblem:
    loading: Loading
    plan: Plan
    counts: Ints  # trips of each journey
    options: ChoiceSettings

    @property
    def seconds(self) -> float:
        return self.plan.seconds


@dataclass(frozen=True, eq=False)
class Draws:
    has_route: Flags  # (journeys,)
    journey: Ints  # (trips,) ascending
    start: Ints  # (trips + 1,)
    moves: Ints

    def as_trips(self, journeys: Journeys) -> Journeys:
        own = journeys.take(self.journey)
        return Journeys(own.place, own.destination, own.full, own.left, self.start, self.moves)


def read_simulate(scenario: Scenario, options: ChoiceSettings) -> SimulateProblem:
    loading = read_loading(scenario, options)
    single = options.destination_node is not None
    total = options.trips or (_SINGLE_PAIR_TRIPS if single else round(loading.volume.sum()))
    require_within(total, ROUTES, "trips", "simulate", _FEWER)
    if not total:
        raise InputError("the demand rounds to no trip; say how many to draw with --trips")
    # Systematic sampling gives each pair its share, rounded up or down.
    ends = np.cumsum(loading.volume)
    ends = np.floor(ends * total / ends[-1] + np.random.default_rng(options.seed).random())
    counts = np.diff(np.append(np.minimum(ends[:-1], total), total), prepend=0).astype(np.int64)
    plan = make_plan(loading.model, loading.journeys, options.memory_limit * 1e9, exact=True)
    return SimulateProblem(loading, plan, counts, options)


def simulate(problem: SimulateProblem, executor: Executor, progress: Progress) -> dict[str, Any]:
    """The fields of a `ChoiceSimulation`."""
    loading, model, options = problem.loading, problem.plan.model, problem.options
    point = model.at(loading.coefficients)
    draws = draw_routes(problem.plan, point, problem.counts, (options.seed,), executor, progress)
    served = loading.served(draws.has_route, drop=options.drop_infeasible)
    count, use = len(draws.journey), np.bincount(draws.moves, minlength=len(point.utility)).astype(float)
    if not count:
        raise InputError("every trip drawn fell on a pair without a route; draw more with --trips")
    links, trip = model.moves.target[draws.moves], owners(draws.start)
    if model.given:
        links = np.insert(links, draws.start[:-1], loading.journeys.place[draws.journey])
        trip = owners(draws.start + np.arange(count + 1))
    columns = {
        "trip_id": pl.Series(trip + 1).cast(pl.String),
        "link_id": pl.Series(loading.network.link_ids).gather(links),
    }
    budgets = {name: budget[draws.journey[trip]] for name, budget in loading.budget_columns().items()}
    flow = link_flows(model, loading.journeys, problem.counts * draws.has_route.astype(float), use)
    return {
        "status": "simulated",
        "warnings": served.notes,
        "rounded_costs": sum(rule.rounded for rule in model.rules),
        "n_trips": count,
        "dropped_demand": served.dropped,
        "mean_attributes": {name: float(use @ x) / count for name, x in loading.attributes.items()},
        "trips": pl.DataFrame(columns | budgets),
        "link_flows": link_frame(loading.network, flow=flow),
    }


def draw_routes(
    plan: Plan,
    point: Point,
    counts: Ints,
    seed: tuple[int, ...],
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
) -> Draws:
    """`counts[j]` routes for each journey that has any."""
    parts = []
    for found in executor.map(_draw_block, plan.blocks, executor.share(plan), *point, counts, seed):
        parts += found
        progress("simulating", trips=sum(len(part[1]) for part in parts), of=int(counts.sum()))
        require_within(
            sum(len(part[3]) for part in parts), _MOST_MOVES, "links travelled", "simulate", _FEWER
        )
    served, journey, lengths, moves = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(journey, kind="stable")
    has_route = np.isin(np.arange(len(counts)), served)
    return Draws(has_route, journey[order], offsets(lengths[order]), moves[members(offsets(lengths), order)])


def _draw_block(
    block: slice, plan: Plan, utility: Floats, scale: Floats, counts: Ints, seed: tuple[int, ...]
) -> list[tuple[Ints, Ints, Ints, Ints]]:
    """For each destination: its journeys that have a route, and its trips' journeys, lengths and moves."""
    parts, point = [], Point(utility.copy(), scale.copy())
    for number in range(block.start, block.stop):
        batch = plan.batches[number]
        states = build_states(plan.model, batch, plan.memory)
        for lane, destination in enumerate(batch.destinations):
            own = np.flatnonzero(batch.lane == lane)
            policy = Policy(plan.model, states, point, destination, states.first[own])
            own = own[np.isfinite(policy.at(states.first[own]))]
            served = batch.members[own]
            first = np.repeat(states.first[own], counts[served])
            random = np.random.default_rng([*seed, number, lane + 1])
            parts.append((served, np.repeat(served, counts[served]), *_walk_all(policy, first, random)))
    return parts


def _walk_all(policy: Policy, first: Ints, random: np.random.Generator) -> tuple[Ints, Ints]:
    states = policy.states
    # Near divergence a route can be astronomically long, so look before walking.
    expected = policy.visits(np.bincount(first, minlength=len(states.place)).astype(float)).sum()
    require_within(
        expected, _MOST_MOVES, "links travelled", "simulate", f"{_FEWER}, or make beta more negative"
    )
    lengths, pieces, walker = np.zeros(len(first), np.int64), [np.zeros(0, np.int64)], np.array([0, -1])
    while walker[0] < len(first):
        draws = random.random(min(int(1.1 * expected) + 100, 2**22))
        moves = np.empty(len(draws), np.int64)
        graph = states.start, states.target, states.move, policy.chance, policy.stops
        pieces.append(moves[: _walk(*graph, first, draws, walker, lengths, moves)])
    return lengths, np.concatenate(pieces)


@njit(cache=True)
def _walk(
    start: Ints,
    target: Ints,
    move: Ints,
    chance: Floats,
    stops: Flags,
    first: Ints,
    draws: Floats,
    walker: Ints,  # the trip under way and its state, -1 before it starts; kept for the next call
    lengths: Ints,
    moves: Ints,
) -> int:
    """Make one choice a draw, and return how many moves that gave."""
    trip, state, made = walker[0], walker[1], 0
    for draw in draws:
        if trip == len(first):
            break
        state = first[trip] if state < 0 else state
        chosen = -1
        for option in range(start[state], start[state + 1]):
            if chance[option] > 0 and draw >= 0:
                chosen = option
                draw -= chance[option]
        if stops[state] and draw >= 0:
            trip, state = trip + 1, -1
        else:
            moves[made], state = move[chosen], target[chosen]
            lengths[trip] += 1
            made += 1
    walker[0], walker[1] = trip, state
    return made
