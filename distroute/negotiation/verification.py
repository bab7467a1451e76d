"""Checks a stored negotiation against its own files."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from distroute.arrays import owners
from distroute.errors import InputError
from distroute.io.network_frames import route_labels
from distroute.io.results import Result
from distroute.io.tables import Table, read_result_table
from distroute.negotiation.audit import Offers, audit, cell_start
from distroute.negotiation.problem import Objective, Problem
from distroute.negotiation.settlement import response_to

_FIGURE_TOLERANCE = 1e-7  # relative


@dataclass(frozen=True, kw_only=True, eq=False)
class Verification(Result):
    command: ClassVar[str] = "verify"
    headline: ClassVar[tuple[str, ...]] = (
        "least_incentive",
        "max_logit_error",
        "max_envy",
        "objective",
        "users",
    )

    valid: bool
    failures: tuple[str, ...]
    least_incentive: float
    max_logit_error: float
    max_envy: float
    objective: float
    baseline_objective: float
    travel_time: float
    incentive_cost: float
    inequity: float
    users: int

    @property
    def exit_code(self) -> int:
        return 0 if self.valid else 3


def recompute(folder: Path, problem: Problem, summary: dict[str, Any]) -> dict[str, Any]:
    """The figures of a `Verification`. The baseline is solved anew, so nothing in the summary is trusted."""
    after = audit(problem, _read_offers(read_result_table(folder, "offers"), problem))
    baseline = audit(problem, response_to(problem, np.zeros(problem.routes.route_count))).costs
    objective = Objective(baseline, problem.value_of_time, problem.equity_weight)
    figures = {
        "objective": objective(after.costs),
        "baseline_objective": objective(baseline),
        **vars(after.costs),
        "users": len(problem.users),
    }
    margins = {name: getattr(after, name) for name in ("least_incentive", "max_logit_error", "max_envy")}
    # The report's savings are measured from these.
    before = {"baseline_travel_time": baseline.travel_time, "baseline_inequity": baseline.inequity}
    failures = after.failures + [
        f"the summary gives {name} as {summary.get(name)}, but the files give {value}"
        for name, value in (figures | before).items()
        if not _agrees(summary.get(name), value)
    ]
    return figures | margins | {"valid": not failures, "failures": tuple(failures)}


def _agrees(stated: Any, value: float) -> bool:
    return isinstance(stated, int | float) and math.isclose(
        stated, value, rel_tol=_FIGURE_TOLERANCE, abs_tol=1e-9
    )


def _read_offers(table: Table, problem: Problem) -> Offers:
    routes, users, cells = problem.routes, problem.users, cell_start(problem)
    user = _places(table, "user_id", users.ids)
    route = _places(table, "route_id", route_labels(routes))
    pair = owners(users.start)[user]
    table.reject(routes.pair[route] != pair, "route_id", "is not a route of this user's pair")
    cell = (
        cells[pair]
        + (user - users.start[pair]) * np.diff(routes.pair_start)[pair]
        + route
        - routes.pair_start[pair]
    )
    rows = np.bincount(cell, minlength=cells[-1])
    table.reject(rows[cell] > 1, "route_id", "has more than one row for this user")
    if not rows.all():
        short = np.bincount(user, minlength=len(users)) < np.diff(routes.pair_start)[owners(users.start)]
        raise InputError(f"{table.name}: user {users.ids[int(short.argmax())]!r} lacks a row for some route")
    preference, incentive = np.empty(len(cell)), np.empty(len(cell))
    preference[cell], incentive[cell] = table.numbers("preference"), table.numbers("incentive")
    return Offers(preference, incentive)


def _places(table: Table, column: str, known: Any) -> np.ndarray:
    """Like `Table.positions`, by a join, since there may be millions of ids."""
    found = table.labels(column).replace_strict(known, np.arange(len(known)), default=None)
    table.reject(found.is_null().to_numpy(), column, "is not in the result's scenario")
    return found.to_numpy()
