"""The settings of the experiments in Tran, Mai and Hoang, "Constrained Recursive Logit for Route Choice
Analysis": random graphs with a deadline or a battery, and Sioux Falls with a limit on the links."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats
from distroute.choice.settings import ChoiceSettings, Constraint, ExperimentSettings
from distroute.errors import InputError
from distroute.io.network_frames import link_frame, node_frame
from distroute.io.network_reader import read_network
from distroute.io.scenario import Scenario
from distroute.io.turn_bans import turn_ban_tables

_TURNS = {"left_turn": -0.1, "right_turn": -0.05, "u_turn": -0.3}
_STEP = 0.01
_STATION_SHARE = 0.1
_MINUTES_AN_HOUR = 60


@dataclass(frozen=True, eq=False)
class Design:
    """One network and one true model, for a single pair."""

    labels: dict[str, float]  # the first is the setting that results are grouped by
    tables: dict[str, Any]  # data frames
    truth: ChoiceSettings


@dataclass(frozen=True, eq=False)
class RandomGraph:
    points: Floats  # (nodes, 2)
    linked: Flags  # (nodes, nodes), from the lower index to the higher

    @classmethod
    def draw(cls, size: int, random: np.random.Generator) -> "RandomGraph":
        graph = cls(random.random((size, 2)), np.zeros((size, size), dtype=bool))
        forward = np.triu(np.ones((size, size), dtype=bool), 1)
        graph.linked[:] = forward & (graph.distance < 2 / np.sqrt(size))
        while not (reached := np.isfinite(graph.longest_times()))[-1]:
            # The shortest link that leads from a reached node to a new one.
            candidates = np.where(forward & np.outer(reached, ~reached), graph.distance, np.inf)
            graph.linked.flat[candidates.argmin()] = True
        return graph

    @property
    def distance(self) -> Floats:
        return np.linalg.norm(self.points[:, None] - self.points, axis=2)

    def longest_times(self) -> Floats:
        """From the first node; -inf where it does not reach."""
        times, longest = np.where(self.linked, self.distance, -np.inf), np.zeros(len(self.points))
        for node in range(1, len(longest)):
            longest[node] = (longest[:node] + times[:node, node]).max()
        return longest

    def design(self, labels: dict[str, float], constraint: Constraint) -> Design:
        (tail, head), size = np.nonzero(self.linked), len(self.points)
        links = {"link_id": np.arange(len(tail)) + 1, "from_node_id": tail + 1, "to_node_id": head + 1}
        nodes = {"node_id": np.arange(size) + 1, "x_coord": self.points[:, 0], "y_coord": self.points[:, 1]}
        tables = {
            "links": pl.DataFrame(links | {"time": self.distance[tail, head]}),
            "nodes": pl.DataFrame(nodes),
        }
        beta = {"time": -4.0} | _TURNS
        truth = ChoiceSettings(
            beta=beta, constraints=(constraint,), origin_node="1", destination_node=str(size)
        )
        return Design(labels, tables, truth)


def read_designs(name: str, scenario: Scenario | None, options: ExperimentSettings) -> list[Design]:
    if name not in ("deadline", "recharge", "sioux-falls"):
        raise InputError(f"there is no experiment {name!r}; give deadline, recharge or sioux-falls")
    if name == "sioux-falls":
        if scenario is None:
            raise InputError("sioux-falls needs that network; add its folder, or tntp:SiouxFalls")
        return _sioux_falls(scenario, options)
    if scenario is not None:
        raise InputError(f"{name} draws its own graphs; leave the scenario out")
    designs = []
    for size in options.sizes:
        for number in range(1, options.graphs + 1):
            random = np.random.default_rng([options.seed, size, number])
            graph, labels = RandomGraph.draw(size, random), {"nodes": size, "graph": number}
            if name == "recharge":
                stations = random.choice(size, max(round(_STATION_SHARE * size), 1), replace=False) + 1
                battery = Constraint(
                    cost="time", budget=options.capacity, step=_STEP, reset_nodes=tuple(map(str, stations))
                )
                designs.append(graph.design(dict(labels), battery))
                continue
            for share in options.deadlines:
                deadline = Constraint(cost="time", budget=share * graph.longest_times()[-1], step=_STEP)
                designs.append(graph.design({"deadline": share, **labels}, deadline))
    return designs


def _sioux_falls(scenario: Scenario, options: ExperimentSettings) -> list[Design]:
    """The paper gives no pair or units; these come nearest to its table."""
    network, links = read_network(scenario), scenario.table("links")
    if not {"1", "24"} <= network.node_index.keys():
        raise InputError(f"{scenario.name}: has no nodes 1 and 24; give the Sioux Falls network")
    capacity = links.numbers("capacity", positive=True)
    time = links.numbers("time" if links.has("time") else "free_flow_time") / _MINUTES_AN_HOUR
    tables = {
        "links": link_frame(network, capacity=capacity / capacity.max(), time=time),
        "nodes": node_frame(network),
        **turn_ban_tables(network),
    }
    if (turns := scenario.optional("turns")) is not None:
        tables["turns"] = turns.frame
    # Length equals time on every link, so its coefficient stays at its true value, 0.
    beta = {"capacity": -0.5, "time": 1.0} | _TURNS
    return [
        Design(
            {"link_budget": budget},
            tables,
            ChoiceSettings(
                beta=beta,
                constraints=(Constraint(cost="link_count", budget=budget - 1),),
                origin_node="1",
                destination_node="24",
            ),
        )
        for budget in options.link_budgets
    ]
