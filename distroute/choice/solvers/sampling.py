"""Routes drawn move by move. Each destination of a batch has its own random stream."""

from dataclasses import dataclass

import numpy as np

from distroute.arrays import Flags, Floats, Ints, members, offsets
from distroute.choice.problem import Journeys, Utilities
from distroute.choice.solvers.extended_states import build_states
from distroute.choice.solvers.log_domain import ValueFunction
from distroute.choice.solvers.plan import Plan
from distroute.compiler import njit
from distroute.executor import IN_PROCESS, Executor
from distroute.limits import require_within
from distroute.progress import Progress, silent

_MOST_MOVES = 500_000_000
FEWER_TRIPS = "give fewer with --trips"


@dataclass(frozen=True, eq=False)
class Draws:
    has_route: Flags  # (journeys,)
    journey: Ints  # (trips,) ascending
    start: Ints  # (trips + 1,)
    moves: Ints

    def as_trips(self, journeys: Journeys) -> Journeys:
        own = journeys.take(self.journey)
        return Journeys(own.place, own.destination, own.full, own.left, self.start, self.moves)


def draw_routes(
    plan: Plan,
    utilities: Utilities,
    counts: Ints,
    seed: tuple[int, ...],
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
) -> Draws:
    """`counts[j]` routes for each journey that has any."""
    parts = []
    for found in executor.map(_draw_block, plan.blocks, executor.share(plan), utilities, counts, seed):
        parts += found
        progress("simulating", trips=sum(len(part[1]) for part in parts), of=int(counts.sum()))
        require_within(
            sum(len(part[3]) for part in parts), _MOST_MOVES, "links travelled", "simulate", FEWER_TRIPS
        )
    served, journey, lengths, moves = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(journey, kind="stable")
    has_route = np.isin(np.arange(len(counts)), served)
    return Draws(has_route, journey[order], offsets(lengths[order]), moves[members(offsets(lengths), order)])


def _draw_block(
    block: slice, plan: Plan, utilities: Utilities, counts: Ints, seed: tuple[int, ...]
) -> list[tuple[Ints, Ints, Ints, Ints]]:
    """For each destination: its journeys that have a route, and its trips' journeys, lengths and moves."""
    parts, utilities = [], utilities.writable()
    for number in range(block.start, block.stop):
        batch = plan.batches[number]
        states = build_states(plan.model, batch, plan.memory)
        for column, destination in enumerate(batch.destinations):
            own = np.flatnonzero(batch.column == column)
            values = ValueFunction(plan.model, states, utilities, destination, states.first[own])
            own = own[np.isfinite(values.at(states.first[own]))]
            served = batch.members[own]
            first = np.repeat(states.first[own], counts[served])
            random = np.random.default_rng([*seed, number, column + 1])
            parts.append((served, np.repeat(served, counts[served]), *_walk_all(values, first, random)))
    return parts


def _walk_all(values: ValueFunction, first: Ints, random: np.random.Generator) -> tuple[Ints, Ints]:
    states = values.states
    # Near divergence a route can be astronomically long, so look before walking.
    expected = values.visits(np.bincount(first, minlength=len(states.place)).astype(float)).sum()
    require_within(
        expected, _MOST_MOVES, "links travelled", "simulate", f"{FEWER_TRIPS}, or make beta more negative"
    )
    lengths, pieces, walker = np.zeros(len(first), np.int64), [np.zeros(0, np.int64)], np.array([0, -1])
    while walker[0] < len(first):
        draws = random.random(min(int(1.1 * expected) + 100, 2**22))
        moves = np.empty(len(draws), np.int64)
        graph = states.start, states.target, states.move, values.probability, values.stops
        pieces.append(moves[: _walk(graph, first, draws, walker, lengths, moves)])
    return lengths, np.concatenate(pieces)


@njit(cache=True)
def _walk(graph: tuple, first: Ints, draws: Floats, walker: Ints, lengths: Ints, moves: Ints) -> int:
    """Make one choice a draw, and return how many moves that gave.

    `walker` holds the trip under way and its state, -1 before it starts, for the next call.
    """
    start, target, move, probability, stops = graph
    trip, state, made = walker[0], walker[1], 0
    for draw in draws:
        if trip == len(first):
            break
        state = first[trip] if state < 0 else state
        chosen = -1
        for option in range(start[state], start[state + 1]):
            if probability[option] > 0 and draw >= 0:
                chosen = option
                draw -= probability[option]
        if stops[state] and draw >= 0:
            trip, state = trip + 1, -1
        else:
            moves[made], state = move[chosen], target[chosen]
            lengths[trip] += 1
            made += 1
    walker[0], walker[1] = trip, state
    return made
