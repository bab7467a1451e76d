"""The saved policy: `policy.json` says what its states are, and the table `policy` what to post in each."""

import json
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl
from pydantic import BaseModel, Field, NonNegativeInt, PositiveInt, ValidationError

from distroute.arrays import Ints
from distroute.errors import InputError
from distroute.io.tables import Table, read_result_table, read_table
from distroute.pricing.mdp.actions import Actions
from distroute.pricing.mdp.policy import Policy
from distroute.pricing.mdp.states import StateSpace
from distroute.pricing.problem import Pair

FORMAT_VERSION = 1
_LINK_TOLL = "link_toll_"


class _Group(BaseModel):
    travellers: int = Field(ge=1, le=10**9)
    routes: list[NonNegativeInt] = Field(min_length=1)


class _Header(BaseModel):
    format: Literal["distroute policy"] = "distroute policy"
    format_version: int = FORMAT_VERSION
    groups: list[_Group] = Field(min_length=1)
    memory: int = Field(ge=1, le=24)
    delta: PositiveInt | None  # set if the table's rows are cells
    tolled_links: list[str]
    toll_free_states: list[list[NonNegativeInt]]  # where a policy on cells posts no toll


def state_columns(space: StateSpace, states: Ints) -> dict[str, Ints]:
    days = (space.days[:, space.day_of(states, lag)] for lag in range(space.memory))
    return {
        name: column
        for lag, day in enumerate(days)
        for name, column in zip(_state_names(space, lag), day, strict=True)
    }


def policy_frame(policy: Policy) -> pl.DataFrame:
    actions = policy.actions
    columns: dict[str, Any] = state_columns(policy.space, policy.state)
    columns |= {f"toll_{route}": tolls[policy.action] for route, tolls in enumerate(actions.tolls, 1)}
    for link, tolls in zip(actions.link_ids, actions.link_tolls, strict=True):
        columns[_LINK_TOLL + link] = tolls[policy.action]
    return pl.DataFrame(columns | {"probability": policy.probability})


def write_header(policy: Policy, folder: Path) -> None:
    space = policy.space
    header = _Header(
        groups=[_Group(travellers=travellers, routes=list(routes)) for travellers, routes in space.pairs],
        memory=space.memory,
        delta=space.delta,
        tolled_links=list(policy.actions.link_ids),
        toll_free_states=[] if policy.toll_free is None else policy.toll_free.T.tolist(),
    )
    (folder / "policy.json").write_text(header.model_dump_json(indent=1) + "\n", encoding="utf-8")


def load_policy(folder: Path) -> Policy:
    header = _read_header(folder / "policy.json")
    pairs = tuple(Pair(group.travellers, tuple(group.routes)) for group in header.groups)
    space = StateSpace(pairs, header.memory, header.delta)
    routes = sorted(route for pair in pairs for route in pair.routes)
    if routes != list(range(len(routes))) or any(len(s) != len(routes) for s in header.toll_free_states):
        raise InputError(f"{folder / 'policy.json'}: its routes do not agree; run distroute price again")
    toll_free = np.array(header.toll_free_states).T if header.toll_free_states else None
    return _from_table(read_result_table(folder, "policy"), space, tuple(header.tolled_links), toll_free)


def read_policy(path: Path, pairs: tuple[Pair, ...], memory: int) -> Policy:
    """A policy to score on a problem: a result folder, or a table with the columns of `policy.csv`."""
    if not path.exists():
        raise InputError(f"policy = {str(path)!r}: no such file or folder; give a result or a table")
    if path.is_dir():
        policy = load_policy(path)
    else:
        table = read_table(path)
        days = 1 + sum(table.has(f"count_1_lag{lag}") for lag in range(1, 25))
        policy = _from_table(table, StateSpace(pairs, days), (), None)
    if policy.space.pairs != pairs or policy.space.memory > memory:
        sizes = " and ".join(f"{n} travellers on {len(routes)} routes" for n, routes in policy.space.pairs)
        raise InputError(
            f"{path}: this policy is for {sizes}, remembering {policy.space.memory} day(s); "
            "score it on a problem of that shape"
        )
    return policy


def _read_header(path: Path) -> _Header:
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        if stored["format_version"] > FORMAT_VERSION:
            version = stored["format_version"]
            raise InputError(f"{path}: policy format {version} is newer than this release; upgrade distroute")
        return _Header.model_validate(stored)
    except InputError:
        raise
    except OSError:
        raise InputError(f"{path.parent}: holds no policy; give a folder that `price --out` wrote") from None
    except (ValueError, KeyError, TypeError, ValidationError):
        raise InputError(f"{path}: damaged; restore it, or run distroute price again") from None


def _state_names(space: StateSpace, lag: int) -> list[str]:
    word, suffix = "cell" if space.delta else "count", f"_lag{lag}" if lag else ""
    return [f"{word}_{route + 1}{suffix}" for route in range(space.route_count)]


def _from_table(table: Table, space: StateSpace, links: tuple[str, ...], toll_free: Ints | None) -> Policy:
    if len(table) < space.size:
        raise InputError(f"{table.name}: has {len(table):,} rows; give one for each of {space.size:,} states")
    state = np.zeros(len(table), dtype=np.int64)
    for lag in range(space.memory):
        state = state * space.day_count + _read_day(table, space, lag)
    probability = table.numbers("probability", default=1.0, minimum=0)
    total = np.bincount(state, probability, space.size)
    table.reject(np.abs(total[state] - 1) > 1e-6, _state_names(space, 0)[0], _NOT_ONE)
    if not total.all():
        missing = [int(column[0]) for column in state_columns(space, np.flatnonzero(total == 0)).values()]
        raise InputError(f"{table.name}: no row for the state {missing}; add one")
    names = [f"toll_{route + 1}" for route in range(space.route_count)] + [_LINK_TOLL + k for k in links]
    order = np.argsort(state, kind="stable")
    posted = np.array([np.append(table.numbers(name)[order], 0.0) for name in names])
    actions = Actions(posted[: space.route_count], links, posted[space.route_count :])
    return Policy(
        space, actions, state[order], np.arange(len(order)), (probability / total[state])[order], toll_free
    )


_NOT_ONE = "starts a state whose rows' probabilities do not add up to 1; mend them"


def _read_day(table: Table, space: StateSpace, lag: int) -> Ints:
    names = _state_names(space, lag)
    day = np.array([table.numbers(name, minimum=0) for name in names])
    for name, column in zip(names, day, strict=True):
        table.reject(column % 1 != 0, name, "is not a whole number")
    for travellers, routes in space.pairs:
        total, name = day[list(routes)].sum(axis=0), names[routes[0]]
        if space.delta:
            strays = (total >= space.delta) | (total <= space.delta - max(len(routes), 2))
            table.reject(strays, name, f"starts no cell of delta = {space.delta}; run distroute price again")
        else:
            table.reject(total != travellers, name, f"starts counts that must add up to {travellers}")
    return space.number(day.astype(np.int64))
