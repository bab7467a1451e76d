"""An estimated model as a logit over listed routes, for a model that finds the link times itself.

With one scale, recursive logit is a logit over the feasible routes, whose utilities are sums over moves. So
on any set of routes its probabilities, renormalised, follow from the time coefficient and the other terms.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats, Ints, owners, sum_by
from distroute.choice.inputs.attributes import LINK_COUNT, Attributes, nonzero_median
from distroute.choice.inputs.model_file import read_stored_model, write_model
from distroute.choice.inputs.trips import Trips, check_trips
from distroute.choice.problem import RecursiveLogit
from distroute.choice.reading import read_model
from distroute.choice.result import ChoiceEstimate
from distroute.choice.settings import ChoiceSettings
from distroute.errors import InputError
from distroute.io.network_frames import link_frame, node_frame, node_labels
from distroute.io.network_reader import read_pairs
from distroute.io.results import FORMAT_VERSION, read_summary
from distroute.io.scenario import Scenario
from distroute.io.tables import read_result_table, write_table
from distroute.network.demand import pair_keys
from distroute.network.graph import Network
from distroute.network.routes import RouteSet
from distroute.version import __version__

TIME_NAMES = ("time", "travel_time", "free_flow_time")  # the first that a model has is its time
_OTHER_UNIT = 10  # times; units are 60 apart, and congested times a few times the free ones
_ENDS = ("link_id", "from_node_id", "to_node_id")


@dataclass(frozen=True, eq=False)
class RouteUtility:
    """A route's utility is `utility(routes)` less `time_weight` times its time."""

    time_weight: float
    notes: tuple[str, ...]
    network: Network
    model: RecursiveLogit
    move_utility: Floats  # of all terms but time
    pair_budgets: dict[str, tuple[Ints, Floats]]  # for each budget that names a column: pair keys, values
    fitted: dict[str, Any]
    tables: dict[str, pl.DataFrame]  # all that the model reads of the scenario

    def utility(self, routes: RouteSet) -> Floats:
        """By route. It means nothing for a route that is not admissible."""
        before, first = np.roll(routes.links, 1).astype(np.int64), routes.route_start[:-1]
        before[first] = self.network.link_count + self.network.tail[routes.links[first]]
        by_step = self.move_utility[self.model.moves.find(before, routes.links)]
        return sum_by(owners(routes.route_start), by_step, routes.route_count)

    def admissible(self, routes: RouteSet) -> Flags:
        """Which routes meet the constraints, and make only the turns that the model allows."""
        budgets = np.zeros((routes.route_count, len(self.model.resources)))
        for column, resource in enumerate(self.model.resources):
            budget = resource.constraint.budget
            if isinstance(budget, str):
                keys, values = self.pair_budgets[budget]
                wanted = pair_keys(routes.origin, routes.destination)
                budgets[:, column] = values[np.searchsorted(keys, wanted)][routes.pair]
            else:
                budgets[:, column] = budget
        trips = Trips(pl.Series(dtype=pl.String), routes.route_start, routes.links.astype(np.int64), budgets)
        return check_trips(trips, self.network, self.model).feasible

    def write(self, folder: Path) -> None:
        """A folder that is both the model and the scenario of `read_route_utility`."""
        folder.mkdir()
        write_model(self.fitted, folder)
        head = {
            "format_version": FORMAT_VERSION,
            "package_version": __version__,
            "command": "choice estimate",
        }
        (folder / "summary.json").write_text(json.dumps(head, indent=1) + "\n", encoding="utf-8")
        for name, table in self.tables.items():
            write_table(table, folder / f"{name}.csv")


def read_route_utility(estimate: Path | ChoiceEstimate, scenario: Scenario) -> RouteUtility:
    """The model of a result of `choice estimate`, on the scenario's network.

    Raises `InputError` if it is nested, has no negative time coefficient, was estimated on another network
    or in another unit of time, or needs an attribute or a budget that the scenario lacks.
    """
    if isinstance(estimate, Path):
        name, (fitted, notes) = f"choice_model {estimate}", read_stored_model(estimate)
    else:
        name, fitted = "choice_model", estimate.model
        notes = [] if estimate.converged else ["the estimation of choice_model had not converged"]
    options = ChoiceSettings.model_validate(fitted | {"first_link": "chosen"})
    time = _time_attribute(name, options)
    attributes = Attributes(scenario, origins=True)
    notes += _require_same_links(name, estimate, attributes.network)
    _require_same_time_unit(name, estimate, time, scenario)
    # link_count keeps beta from being empty where time is the only term.
    others = {LINK_COUNT: 0.0} | {key: value for key, value in options.beta.items() if key != time}
    try:
        model = read_model(attributes, options.model_copy(update={"beta": others, "omega": {}}))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    budgets = {c.budget: None for c in options.constraints if isinstance(c.budget, str)}
    by_pair = {column: _pair_budgets(name, column, scenario, attributes.network) for column in budgets}
    used = dict.fromkeys([*others, *(constraint.cost for constraint in options.constraints)])
    return RouteUtility(
        -options.beta[time] / options.mu,
        (*notes, *attributes.notes),
        attributes.network,
        model,
        model.at(np.array(list(others.values()))).utility,
        {column: (keys, values) for column, (keys, values, _) in by_pair.items()},
        fitted,
        _tables(attributes, list(used), scenario.optional("turns") is not None, by_pair),
    )


def _time_attribute(name: str, options: ChoiceSettings) -> str:
    if any(options.omega.values()):
        raise InputError(f"{name}: a nested model is no logit over routes; estimate one without omega")
    time = next((key for key in TIME_NAMES if key in options.beta), None)
    if time is None:
        raise InputError(
            f"{name}: has no time coefficient, only {', '.join(options.beta)}; "
            f"estimate one for a column named {' or '.join(TIME_NAMES)}"
        )
    if not options.beta[time] < 0:
        raise InputError(
            f"{name}: its time coefficient, {time} = {options.beta[time]:g}, is not negative, so its "
            "travellers would not avoid congestion; estimate it again"
        )
    return time


def _require_same_links(name: str, estimate: Path | ChoiceEstimate, network: Network) -> list[str]:
    if not isinstance(estimate, Path):
        theirs = set(estimate.link_flows.select(_ENDS).rows())
    elif any(estimate.glob("link_flows.*")):
        table = read_result_table(estimate, "link_flows")
        theirs = set(zip(*map(table.labels, _ENDS), strict=True))
    else:
        return [f"{name} has no link_flows table, so nothing shows that it is of this network"]
    ours = set(link_frame(network).rows())
    for extra, holder, other in ((ours - theirs, "this", "its"), (theirs - ours, "its", "this")):
        if extra:
            link, tail, head = min(extra)
            raise InputError(
                f"{name}: was estimated on another network: link {link!r} from {tail!r} to {head!r} is in "
                f"{holder} network but not in {other} one; estimate the model on this network"
            )
    return []


def _require_same_time_unit(
    name: str, estimate: Path | ChoiceEstimate, time: str, scenario: Scenario
) -> None:
    summary = read_summary(estimate) if isinstance(estimate, Path) else estimate.summary
    theirs, links = summary.get("link_medians", {}).get(time), scenario.table("links").unwatched
    if not (theirs and links.has("free_flow_time")):
        return
    ours = nonzero_median(np.nan_to_num(links.floats("free_flow_time")))
    if ours and not 1 / _OTHER_UNIT < theirs / ours < _OTHER_UNIT:
        raise InputError(
            f"{name}: was estimated where a link's {time} is about {theirs:.3g}, but this network's "
            f"free_flow_time is about {ours:.3g}; estimate it with times in the network's unit"
        )


def _pair_budgets(name: str, column: str, scenario: Scenario, network: Network) -> tuple[Ints, Floats, Ints]:
    """The sorted keys of the pairs, their budgets, and their origins and destinations."""
    table = scenario.optional("users") or scenario.table("demand")
    if not table.has(column):
        raise InputError(f"{name}: its budget {column!r} names a column; add that to {table.name}")
    ends, budget = np.array(read_pairs(table, network)), table.numbers(column, minimum=0)
    keys, first, pair = np.unique(pair_keys(*ends), return_index=True, return_inverse=True)
    table.reject(
        budget != budget[first][pair], column, "differs within a pair, which shares one set of routes"
    )
    return keys, budget[first], ends[:, first]


def _tables(
    attributes: Attributes, names: list[str], listed: bool, budgets: dict[str, tuple[Ints, Floats, Ints]]
) -> dict[str, pl.DataFrame]:
    network, moves = attributes.network, attributes.moves
    of_turns = [name for name in names if attributes.is_turn(name, "beta")]
    of_links = {
        name: attributes.of_links(name, "beta") for name in names if name not in (*of_turns, LINK_COUNT)
    }
    tables = {"links": link_frame(network, **of_links), "nodes": node_frame(network)}
    if of_turns or listed:
        turn, ids = moves.source < network.link_count, pl.Series(network.link_ids, dtype=pl.String)
        columns = {
            "from_link_id": ids.gather(moves.source[turn]),
            "to_link_id": ids.gather(moves.target[turn]),
        }
        tables["turns"] = pl.DataFrame(
            columns | {name: attributes.of_moves(name, "beta")[turn] for name in of_turns}
        )
    if budgets:
        origin, destination = (node_labels(network, nodes) for nodes in next(iter(budgets.values()))[2])
        values = {column: values for column, (_, values, _) in budgets.items()}
        tables["demand"] = pl.DataFrame({"origin": origin, "destination": destination, "volume": 1, **values})
    return tables
