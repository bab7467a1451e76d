"""The journeys that predict and simulate load, and the error for those without a route."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from distroute.arrays import Flags, Floats
from distroute.choice.inputs.trips import CheckedTrips
from distroute.choice.problem import Journeys, RecursiveLogit
from distroute.choice.solvers.batches import least_costs
from distroute.errors import NoSolutionError
from distroute.io.network_frames import node_labels
from distroute.network.graph import Network

_SHOWN, _LISTED = 5, 1000


@dataclass(frozen=True, eq=False)
class JourneyDemand:
    """A model with its coefficients, and distinct journeys with their volumes."""

    network: Network
    model: RecursiveLogit
    coefficients: Floats
    attributes: dict[str, Floats]  # of moves: those in the utility, and the costs
    journeys: Journeys
    budgets: Floats  # (journeys, resources) as given
    volume: Floats
    notes: tuple[str, ...]
    intrazonal: float = 0.0
    dropped: float = 0.0
    observed: CheckedTrips | None = None  # the trips, if they are the demand

    def budget_columns(self) -> dict[str, Floats]:
        budgets = (resource.constraint.budget for resource in self.model.resources)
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
        within = " within the budget" * bool(self.model.resources)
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
        resources, mends = self.model.resources, []
        for j, resource in enumerate(resources):
            short = least_costs(moves, resource.cost, own)[0] - own.left[0, j] if resource.monotone else 0
            if short > 0:
                needed = (own.full[0, j] + short) * resource.unit
                resources = (resource,)
                mends = [f"raise the budget on {resource.constraint.cost} to {needed:.10g} or more"]
                break
        mends = mends or [f"raise the budget on {resource.constraint.cost}" for resource in resources]
        return mends + [
            f"lower the step of {r.constraint.cost}, which rounds costs up" for r in resources if r.rounded
        ]
