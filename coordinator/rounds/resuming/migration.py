"""Checkpoints of earlier formats, in the terms of the present one."""

from typing import Any

import numpy as np

from distroute.checkpoint import State
from distroute.negotiation.problem import Problem
from distroute.wire import pack, unpack

# The keys that format 1 stored for the parties of consensus-admm, and the fields that they fill.
_FIELD_NAMES = {"stiffness": "penalty_factor", "caution": "penalty_boost"}


def migrated(state: State, version: int, problem: Problem, one_agent_a_party: bool) -> State:
    return _from_format_2(_from_format_1(state, problem, one_agent_a_party) if version == 1 else state)


def _from_format_2(state: State) -> State:
    """It has the routes and the parties' states each in one piece."""
    snapshot = state["snapshot"]
    return state | {
        "routes": state["routes"] and [state["routes"]],
        "snapshot": snapshot and snapshot | {"parties": [snapshot["parties"]]},
    }


def _from_format_1(state: State, problem: Problem, one_agent_a_party: bool) -> State:
    """It is from before the one round loop. The answer is in format 2."""
    run = state["run"]
    post = state["rounds"]["post"] if "rounds" in state else state["post"]
    loop = {
        "start": len(run["statuses"]) + 1,
        "round": run["round"],
        "statuses": dict(enumerate(run["statuses"], 1)),
        "history": run["history"],
    }
    parties = {address: unpack(raw) for address, raw in post["parties"].items()}
    if "rounds" in state:
        loop = loop | _link_admm(run, parties, problem, one_agent_a_party)
        snapshot = None
    else:
        loop = loop | {"is_open": True}
        snapshot = _consensus_admm(run, parties)
    accounts = {"traffic": post["ledger"]["traffic"], "coordinator_bytes": post["ledger"]["wire_bytes"]}
    return {
        "pass": 1,
        "routes": None,
        "loop": loop,
        "snapshot": snapshot,
        "serial": post["serial"],
        "accounts": accounts,
    }


def _link_admm(run: State, parties: dict[str, Any], problem: Problem, one_agent_a_party: bool) -> State:
    """The parties open anew at the groups' offers, where prices are found exactly."""
    routes = problem.routes
    groups = sorted(
        (int(address.partition("/")[2]), address) for address in parties if address.startswith("groups")
    )
    stored = np.concatenate([parties[address]["memory"]["state"][0].ravel() for _, address in groups])
    # Blocks were in the order of their pairs' numbers of routes.
    width = np.diff(routes.pair_start)[routes.pair]
    offers = np.empty(routes.route_count)
    offers[np.argsort(width * (not one_agent_a_party), kind="stable")] = stored
    if not run["statuses"]:
        return {"opening_offers": offers}
    flow = np.zeros((1, problem.network.link_count))
    best = {
        "start": run["best_start"],
        "score": run["best_objective"],
        "offers": run["best_offers"],
        "flow": flow,
    }
    return {"opening_offers": offers, "best": best}


def _consensus_admm(run: State, parties: dict[str, Any]) -> State:
    own = [row for row in run["history"] if row["start"] == len(run["statuses"]) + 1]
    protocol = {
        "preference": run["preference"],
        "best": run["best"],
        "best_value": run["best_value"],
        "penalty_factor": run["stiffness"],
        "sharpness": run["sharpness"],
        "recent": [[row["published_objective"], row["residual"], row["sharpness"]] for row in own],
    }
    states = {
        address: pack({"fields": _renamed(its["memory"]), "channels": _renamed(its["channels"]), "radio": {}})
        for address, its in parties.items()
    }
    return {"protocol": protocol, "parties": states}


def _renamed(plain: Any) -> Any:
    if isinstance(plain, dict):
        return {_FIELD_NAMES.get(key, key): _renamed(value) for key, value in plain.items()}
    return list(map(_renamed, plain)) if isinstance(plain, list) else plain
