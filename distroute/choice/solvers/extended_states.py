"""The extended states that a batch can reach: a place, and the budget left on each resource."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.choice.problem import RecursiveLogit
from distroute.choice.solvers.batches import Batch, nearest_source_costs
from distroute.compiler import njit
from distroute.errors import InputError
from distroute.limits import STATES

_BYTES_A_STATE, _BYTES_A_MOVE = 190, 20
_FIRST_TRY = 2**16
_NO_CEILING = 2**62


class States(NamedTuple):
    """State s has options `start[s]:start[s + 1]`.

    In an acyclic model each option leads to an earlier state; otherwise the states near a destination come
    first, which speeds up iteration.
    """

    place: Ints  # (states,)
    left: Ints  # (states, resources)
    start: Ints  # (states + 1,)
    target: Ints  # (options,) a state
    move: Ints  # (options,)
    first: Ints  # (journeys,) the state that each starts in; -1 if its budget is plainly too small


class StateGraph(NamedTuple):
    """What the kernels that solve a whole batch need of its states."""

    start: Ints
    target: Ints
    weight: Floats  # (options,)
    stop_column: Ints  # (states,) the destination that may stop there, or -1
    absorb: bool

    @classmethod
    def of(cls, model: RecursiveLogit, batch: Batch, states: States, weight: Floats) -> "StateGraph":
        stops = batch.stop_columns(model.moves)[states.place]
        return cls(states.start, states.target, weight, stops, model.absorb)


class _StateKeys(NamedTuple):
    """A state's key is rank[place] * place_stride + left . stride, and states are numbered in key order."""

    rank: Ints
    ranked: Ints  # the place of each rank
    place_stride: int
    stride: Ints
    size: Ints
    span: int  # all keys are below this


class _Resources(NamedTuple):
    start: Ints
    target: Ints
    cost: Ints  # (resources, moves)
    resets: Flags  # (resources, links)
    full: Ints
    ceiling: Ints
    low: Ints


def most_states(model: RecursiveLogit, memory: float) -> int:
    degree = len(model.moves.target) / model.moves.place_count
    return int(min(memory / (_BYTES_A_STATE + _BYTES_A_MOVE * degree), STATES))


def require_room(model: RecursiveLogit, batch: Batch, memory: float) -> None:
    """Refuse a batch whose states would not fit. If the bound is too high, the keys alone are counted."""
    if batch.state_bound > most_states(model, memory):
        _reachable(model, batch, memory, *_encode(model, batch, memory))


def build_states(model: RecursiveLogit, batch: Batch, memory: float) -> States:
    code, resources, seeds = _encode(model, batch, memory)
    keys, table = _reachable(model, batch, memory, code, resources, seeds)
    keys = np.flatnonzero(table) if code.span <= len(table) else np.sort(keys)
    place = code.ranked[keys // code.place_stride % len(code.rank)]
    room = int(np.diff(model.moves.start)[place].sum())
    start, target, move = np.zeros(len(keys) + 1, np.int64), *np.empty((2, room), np.int32)
    table.fill(0)
    _explore(keys, len(keys), table, code, resources, (start, target, move))
    left = keys[:, None] // code.stride % code.size
    first = np.where(batch.open_starts, np.searchsorted(keys, seeds), -1)
    return States(place, left, start, target[: start[-1]], move[: start[-1]], first)


def _encode(model: RecursiveLogit, batch: Batch, memory: float) -> tuple[_StateKeys, _Resources, Ints]:
    moves, count = model.moves, len(model.resources)
    size = np.maximum(batch.high.max(axis=1), 0) + 1
    span = math.prod(size.tolist()) * moves.place_count
    if span >= _NO_CEILING:
        raise too_large(model, batch, memory)
    # The last digit is the most significant: a bounding resource there makes key order topological.
    digits = np.argsort([resource.bounding for resource in model.resources], kind="stable")
    stride = np.empty(count, np.int64)
    stride[digits] = np.cumprod([1, *size[digits]])[:-1]
    ranked: Ints
    if model.acyclic:
        ranked, place_stride, stride = np.arange(moves.place_count), 1, stride * moves.place_count
    else:
        ranked, place_stride = _nearest_first(model, batch), span // moves.place_count
    code = _StateKeys(np.argsort(ranked), ranked, place_stride, stride, size, span)

    full = batch.journeys.full[0].copy()
    floored = [
        resource.depends_on_full_budget and resource.constraint.floor_at_zero for resource in model.resources
    ]
    resources = _Resources(
        moves.start.copy(),  # Ray's arrays are read-only, which Numba would compile a second time
        moves.target.copy(),
        np.array([resource.cost for resource in model.resources], np.int64).reshape(count, len(moves.target)),
        np.array([resource.resets for resource in model.resources], bool).reshape(count, moves.link_count),
        full,
        np.where(floored, full, _NO_CEILING),
        batch.low.copy(),
    )
    return code, resources, code.rank[batch.journeys.place] * place_stride + batch.journeys.left @ stride


def _nearest_first(model: RecursiveLogit, batch: Batch) -> Ints:
    stops = np.flatnonzero(batch.stop_columns(model.moves) >= 0)
    backward = model.moves.matrix(np.ones(len(model.moves.target))).T
    return np.argsort(nearest_source_costs(backward, stops), kind="stable")


def _reachable(
    model: RecursiveLogit, batch: Batch, memory: float, code: _StateKeys, resources: _Resources, seeds: Ints
) -> tuple[Ints, Ints]:
    """The keys, and a hash table large enough for them."""
    seeds, most = np.unique(seeds[batch.open_starts]), int(min(batch.state_bound, most_states(model, memory)))
    nothing = np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0, np.int32)
    for room in (_FIRST_TRY, most) if most > 32 * _FIRST_TRY else (most,):
        if len(seeds) <= room:
            keys, table = np.empty(room, np.int64), np.zeros(2 << room.bit_length(), np.int32)
            keys[: len(seeds)] = seeds
            count = _explore(keys, len(seeds), table, code, resources, nothing)
            if count >= 0:
                return keys[:count].copy(), table
    raise too_large(model, batch, memory)


def too_large(model: RecursiveLogit, batch: Batch, memory: float) -> InputError:
    """Name the size, and the step or budget of the finest resource that is sure to fit."""
    most, places = most_states(model, memory), model.moves.place_count
    gigabytes = batch.state_bound / max(most_states(model, 1e9), 1)
    size = f"up to {batch.state_bound:.3g} states ({gigabytes:.3g} GB)"
    cause = f"the model has {size}, but memory_limit = {memory / 1e9:g} GB holds {most:,}"
    levels: Floats = np.maximum(batch.high.max(axis=1), 0) + 1.0
    allowed = int(most / places / levels.prod() * levels.max(initial=1)) - 1
    if not model.resources or allowed < 1:
        return InputError(f"{cause}; raise memory_limit, or give fewer constraints or larger steps")
    resource = model.resources[int(levels.argmax())]
    step = _two_digits(resource.unit * levels.max() / allowed, math.ceil)
    mends = [f"a step of {step:g} or more"]
    if not resource.credit:
        mends.append(f"a budget of {_two_digits(resource.unit * allowed, math.floor):g} or less")
    return InputError(f"{cause}; give {resource.constraint.cost} {' or '.join(mends)}, or raise memory_limit")


def _two_digits(value: float, rounding: Callable[[float], int]) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return rounding(value / unit) * unit


@njit(cache=True, inline="always")
def _slot(key: int, keys: Ints, table: Ints, direct: bool) -> int:
    """Where the key is in the table, which holds state + 1, or where it would go."""
    if direct:
        return key
    slot = (key * 0x5851F42D4C957F2D >> 31) & (len(table) - 1)
    while table[slot] and keys[table[slot] - 1] != key:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@njit(cache=True, error_model="numpy")
def _explore(keys: Ints, count: int, table: Ints, code: _StateKeys, resources: _Resources, out: tuple) -> int:
    """Add to the first `count` keys all that they reach, and return the new count; -1 if `keys` is too short.

    Records the options in `out`, the start, target and move of `States`, unless those are empty.
    """
    start, target, move_of = out
    rank, ranked, place_stride, stride, size, span = code
    move_start, link_of, cost, resets, full, ceiling, low = resources
    direct, before = span <= len(table), size.copy()
    for state in range(count):
        table[_slot(keys[state], keys, table, direct)] = state + 1
    state = options = 0
    while state < count:
        place = ranked[keys[state] // place_stride % len(rank)]
        for j in range(len(size)):
            before[j] = keys[state] // stride[j] % size[j]
        for move in range(move_start[place], move_start[place + 1]):
            link = link_of[move]
            key = rank[link] * place_stride
            for j in range(len(size)):
                left = before[j] - cost[j, move]
                if left < low[j, link]:
                    break
                key += stride[j] * (full[j] if resets[j, link] else min(left, ceiling[j]))
            else:
                slot = _slot(key, keys, table, direct)
                if not table[slot]:
                    if count == len(keys):
                        return -1
                    keys[count] = key
                    count += 1
                    table[slot] = count
                if len(start):
                    target[options], move_of[options] = table[slot] - 1, move
                    options += 1
        state += 1
        if len(start):
            start[state] = options
    return count
