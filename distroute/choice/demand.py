"""The journeys that predict and simulate load: a single pair, `demand.csv`, or those of `trips.csv`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats, Ints
from distroute.choice.batches import least_costs
from distroute.choice.model import Journeys, Model, read_model, sums
from distroute.choice.moves import Attributes
from distroute.choice.settings import ChoiceSettings
from distroute.choice.trips import CheckedTrips, check_trips, read_budgets, read_trips
from distroute.errors import InputError, NoSolutionError
from distroute.io.network_frames import node_labels
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.network.graph import Network

_SHOWN, _LISTED = 5, 1000


@dataclass(frozen=True, eq=False)
class Loading:
    """A model with its coefficients, and distinct journeys with their volumes."""

    network: Network
    model: Model
    coefficients: Floats
    attributes: dict[str, Floats]  # of moves: those in the utility, and the costs
    journeys: Journeys
    budgets: Floats  # (journeys, rules) as given
    volume: Floats
    notes: tuple[str, ...]
    intrazonal: float = 0.0
    dropped: float = 0.0
    observed: CheckedTrips | None = None  # the trips, if they are the demand

    def budget_columns(self) -> dict[str, Floats]:
        budgets = (rule.constraint.budget for rule in self.model.rules)
        return {name: self.budgets[:, j] for j, name in enumerate(budgets) if isinstance(name, str)}

    def frame(self) -> pl.DataFrame:
        """The columns that tell journeys apart."""
        network, place = self.network, self.journeys.place
        nodes = network.tail[place] if self.model.given else place - network.link_count
        columns = {"origin": node_labels(network, nodes)}
        if self.model.given:
            columns["origin_link"] = pl.Series(network.link_ids).gather(place)
        columns["destination"] = node_labels(network, self.journeys.destination)
        return pl.DataFrame(columns | self.budget_columns())

    def served(self, has_route: Flags, *, drop: bool) -> Self:
        """Without the journeys that have no route; raises unless they may be dropped."""
        if has_route.all():
            return self
        if not drop or not has_route.any():
            raise self._no_feasible_route(~has_route)
        kept, dropped = np.flatnonzero(has_route), float(self.volume[~has_route].sum())
        note = f"left out {(~has_route).sum():,} pairs without a feasible route, with a demand of {dropped:g}"
        return replace(
            self,
            journeys=self.journeys.take(kept),
            budgets=self.budgets[kept],
            volume=self.volume[kept],
            dropped=dropped,
            notes=(*self.notes, note),
        )

    def _no_feasible_route(self, stranded: Flags) -> NoSolutionError:
        pairs = self.frame().filter(pl.Series(stranded)).head(_LISTED).to_dicts()
        start = "link {origin_link!r}" if self.model.given else "node {origin!r}"
        shown = ", ".join(f"from {start} to node {{destination!r}}".format_map(p) for p in pairs[:_SHOWN])
        more = f" and for {stranded.sum() - _SHOWN:,} more pairs" * bool(stranded.sum() > _SHOWN)
        mends = self._mends(int(stranded.argmax()))
        if not stranded.all():
            mends.append("give --drop-infeasible")
        within = " within the budget" * bool(self.model.rules)
        mend = ("for the first, " if len(pairs) > 1 else "") + ", or ".join(dict.fromkeys(mends))
        return NoSolutionError(
            f"no_feasible_route: there is no route{within} {shown}{more}; {mend}",
            "no_feasible_route",
            {"pairs": pairs, "pair_count": int(stranded.sum())},
        )

    def _mends(self, journey: int) -> list[str]:
        moves, own = self.model.moves, self.journeys.take(np.array([journey]))
        if np.isinf(least_costs(moves, np.ones_like(moves.target), own)[0]):
            return ["add the links or turns that connect the pair"]
        rules, mends = self.model.rules, []
        for j, rule in enumerate(rules):
            short = least_costs(moves, rule.cost, own)[0] - own.left[0, j] if rule.monotone else 0
            if short > 0:
                needed = (own.full[0, j] + short) * rule.unit
                rules, mends = (
                    (rule,),
                    [f"raise the budget on {rule.constraint.cost} to {needed:.10g} or more"],
                )
                break
        mends = mends or [f"raise the budget on {rule.constraint.cost}" for rule in rules]
        return mends + [
            f"lower the step of {r.constraint.cost}, which rounds costs up" for r in rules if r.rounded
        ]


def read_loading(scenario: Scenario, options: ChoiceSettings) -> Loading:
    attributes = Attributes(scenario, origins=options.first_link == "chosen")
    network, model = attributes.network, read_model(attributes, options)
    observed, intrazonal = None, 0.0
    if options.destination_node is not None:
        place, destination = _single_pair(options, network, model)
        budgets, volume = read_budgets(None, model, 1), np.ones(1)
    elif (table := scenario.optional("demand")) is not None:
        place, destination, budgets, volume, intrazonal = _demand_rows(table, network, model)
    elif (table := scenario.optional("trips")) is not None:
        observed = check_trips(read_trips(table, network, model), network, model)
        attributes.notes += observed.require_feasible(drop=options.drop_infeasible)
        place, destination = observed.journeys.place, observed.journeys.destination
        budgets, volume = observed.trips.budgets[observed.feasible], np.ones(len(place))
    else:
        raise InputError(
            f"{scenario.name}: demand.csv is missing; add it, or give --origin-node and --destination-node"
        )
    rows, pair = np.unique(np.column_stack([place, destination, budgets]), axis=0, return_inverse=True)
    reported = dict(zip(options.beta, model.x.T, strict=True))
    for name in (constraint.cost for constraint in options.constraints if constraint.cost not in reported):
        reported[name] = attributes.of_moves(name, "constraints")
    return Loading(
        network,
        model,
        np.array(list(options.coefficients.values())),
        reported,
        model.journeys(rows[:, 0].astype(np.int64), rows[:, 1].astype(np.int64), rows[:, 2:]),
        rows[:, 2:],
        sums(pair.ravel(), volume, len(rows)),
        tuple(dict.fromkeys(attributes.notes)),
        intrazonal,
        observed=observed,
    )


def _single_pair(options: ChoiceSettings, network: Network, model: Model) -> tuple[Ints, Ints]:
    def find(setting: str, index: dict[str, int]) -> Ints:
        label = getattr(options, setting)
        if label not in index:
            raise InputError(f"{setting} = {label!r}: is not a {setting.split('_')[1]} of the network")
        return np.array([index[label]])

    if model.given and options.origin_link is None:
        raise InputError("first_link is 'given', so give origin_link, or set first_link to 'chosen'")
    if not model.given and options.origin_node is None:
        raise InputError("origin_link needs first_link = 'given'; set that, or give origin_node")
    if model.given:
        place = find("origin_link", network.link_index)
    else:
        place = network.link_count + find("origin_node", network.node_index)
    return place, find("destination_node", network.node_index)


def _demand_rows(table: Table, network: Network, model: Model) -> tuple[Ints, Ints, Floats, Floats, float]:
    destination, volume = (
        table.positions("destination", network.node_ids, "node"),
        table.numbers("volume", minimum=0),
    )
    if not model.given:
        place = network.link_count + table.positions("origin", network.node_ids, "node")
    elif table.has("origin_link"):
        place = table.positions("origin_link", network.link_ids, "link")
    else:
        raise InputError(
            f"{table.name}: first_link is 'given', so add a column origin_link, or give --first-link chosen"
        )
    intrazonal = place == network.link_count + destination
    keep = (volume > 0) & ~intrazonal
    if not keep.any():
        raise InputError(f"{table.name}: there is no demand between different zones")
    budgets = read_budgets(table, model, len(table))
    return place[keep], destination[keep], budgets[keep], volume[keep], float(volume[intrazonal].sum())
