"""Where what a result states differs from what its files give."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Flags, Ints, take_runs
from distroute.errors import InputError
from distroute.io.clock import clock_column, read_clock
from distroute.io.link_sequences import parsed_chunks
from distroute.io.manifest import is_as_written, read_manifest
from distroute.io.tables import Table, locate, read_result_table
from distroute.negotiation.verification.figures import Bounds, Recomputed
from distroute.negotiation.verification.model import Model
from distroute.negotiation.verification.stored import StoredNegotiation

GUARANTEE = 1e-6  # of the logit, no-envy and budget guarantees
_RELATIVE, _ABSOLUTE = 1e-7, 2e-8  # of a figure; preferences and times agree to about 1e-8
_NOT_FIGURES = (
    *("format_version", "package_version", "command", "status", "converged"),
    *("warnings", "dialect", "personal_offers", "settings"),
)
_SETTINGS = ("value_of_time", "equity_weight", "time_unit", "path_size", "budget", "hedge", "currency")
_LOGS = ("rounds", "traffic", "cells", "fit", "groups")
# A result of the first two releases lacks these.
_LATER_COLUMNS = {
    "link_flows": ("total_flow", "baseline_total_flow"),
    "route_flows": ("offer", "payments"),
    "pair_offers": ("paid_flow", "payments", "link_ids"),
}


def broken_guarantees(stored: StoredNegotiation, found: Recomputed) -> Iterator[str]:
    figures, budget, slack = found.figures, stored.settings.budget, GUARANTEE + 10 * found.round_off
    if not figures["least_incentive"] >= 0:
        yield f"an incentive is negative ({figures['least_incentive']:.3g})"
    if not figures.get("max_logit_error", 0.0) <= slack:
        yield f"a preference is {figures['max_logit_error']:.3g} from its logit"
    if not figures.get("max_envy", 0.0) <= slack:
        yield f"a user envies another's offer by {figures['max_envy']:.3g}"
    if found.offered_to_others:
        yield f"a user who does not take part is offered {found.offered_to_others:.3g}"
    if budget is not None and not figures["incentive_cost"] <= budget * (1 + GUARANTEE):
        yield f"the payments of {figures['incentive_cost']:.8g} are above the budget of {budget:.8g}"
    if step := stored.settings.offer_step:
        steps = stored.model.offers / step
        if (np.abs(steps - np.rint(steps)) > GUARANTEE).any():
            yield f"an offer is no multiple of the offer_step of {step:g}"
    yield from found.failures
    for name in found.unsolved:
        yield f"the equilibrium of {name} was not found, so what rests on it is unconfirmed"


def misstated_figures(stored: StoredNegotiation, found: Recomputed) -> Iterator[str]:
    summary, figures = stored.summary, found.figures
    due = states_programme(stored, found)
    figures = figures | {
        name: value for name, value in found.programme_figures.items() if due or name in summary
    }
    figures |= found.baseline_figures if stored.states_relief else {}
    total = figures["baseline_travel_time"]
    # Differences of large totals keep fewer digits, and E is a difference of squares.
    slack = dict.fromkeys(("inequity", "baseline_inequity"), 1e-13 * total**2)
    slack["baseline_excess_time"] = 1e-7 * total / stored.user_count
    slack["max_logit_error"] = 10 * found.round_off
    if cost := figures.get("cost_per_hour_saved"):
        slack["cost_per_hour_saved"] = cost * 1e-9 / figures["share_saved"]
    for name, value in (figures | _logged_figures(stored)).items():
        if not _agrees(summary.get(name), value, _RELATIVE + 10 * found.round_off, slack.get(name, 0.0)):
            shown = (value.low + value.high) / 2 if isinstance(value, Bounds) else value
            yield f"the summary gives {name} as {summary.get(name)}, but the files give {shown}"
    stated, used = summary.get("settings"), stored.settings.model_dump(mode="json")
    if not isinstance(stated, dict):
        return
    is_stated = stored.states_relief or not stated.get("choice_model")
    for name in (*_SETTINGS, *["logit_scale"] * is_stated):
        if stated.get(name, used[name]) != used[name]:
            yield f"the summary gives the setting {name} as {stated[name]}, but scenario.toml as {used[name]}"
    if stated.get("peak") != (peak := used.get("peak")):
        yield f"the summary gives the setting peak as {stated.get('peak')}, but scenario.toml as {peak}"


def unchecked_figures(stored: StoredNegotiation, found: Recomputed) -> tuple[str, ...]:
    """What only the run itself could measure, such as its timings."""
    checked = {*found.figures, *found.programme_figures, *found.baseline_figures}
    checked |= {*_logged_figures(stored), *_NOT_FIGURES}
    return tuple(name for name in stored.summary if name not in checked)


def states_programme(stored: StoredNegotiation, found: Recomputed) -> bool:
    """False for a result of the first release, which has neither these figures nor `pair_offers`."""
    return any(name in stored.summary for name in found.programme_figures if name != "hedged_objective")


def misstated_tables(stored: StoredNegotiation, found: Recomputed) -> Iterator[str]:
    for name, expected in found.tables.items():
        optional = not states_programme(stored, found) or stored.personal
        if name == "pair_offers" and optional and not any(stored.folder.glob("pair_offers.*")):
            continue
        try:
            table = read_result_table(stored.folder, name)
            later = _LATER_COLUMNS.get(name, ())
            if not any(map(table.has, later)):
                expected = expected.drop(later, strict=False)
            yield from _differences(table, expected, stored.model, 10 * found.round_off)
            del table  # before the next is read
        except InputError as error:
            yield str(error)
    if not stored.shared and any(stored.folder.glob("pair_offers.*")):
        yield "pair_offers gives one offer a pair, but the users of some pair have different ones"


def altered_logs(stored: StoredNegotiation) -> Iterator[str]:
    """The logs cannot be recomputed, so they are compared with the manifest, whatever their line ends."""
    files = (read_manifest(stored.folder) or {}).get("files", {})
    for name in (f"{log}.{suffix}" for log in _LOGS for suffix in ("csv", "parquet")):
        if name in files and (stored.folder / name).is_file() and not is_as_written(stored.folder, name):
            yield f"{name} has changed since the run wrote it"


def _differences(table: Table, expected: pl.DataFrame, model: Model, round_off: float) -> Iterator[str]:
    """The first wrong cell of each column. Rows are matched by their id and slot, so their order is free."""
    key = expected.columns[0]
    known = expected[key]
    if slot := next((name for name in ("departure", "slot") if name in expected.columns), None):
        known = known + " at " + expected[slot]
        expected = expected.drop(slot)
        labels = _labels_with_slots(table, key, slot)
    else:
        labels = table.labels(key, unique=True)
    row = _rows(labels, known) if len(table) else np.zeros(0, int)
    if len(table) != len(expected) or (row < 0).any():
        odd = min(set(known) ^ set(labels))
        cause = "has no row" if odd in known else "does not belong there"
        yield f"{table.name}: {key} {odd!r} {cause}"
        return
    for column in expected[row].iter_columns():
        if column.name == "link_ids":
            wrong = _other_routes(table.labels("link_ids"), column.to_numpy(), model)
        elif column.dtype == pl.String:
            wrong = (table.labels(column.name) != column).to_numpy()
        else:
            values = column.to_numpy()
            is_sum = "flow" in column.name or column.name.endswith(("payments", "queue"))
            slack = _ABSOLUTE * max(1.0, np.abs(values).max(initial=0.0) * is_sum)
            slack += 2e-6 * ("gini" in column.name)  # that of a large group comes from a histogram
            wrong = ~np.isclose(
                table.floats(column.name), values, rtol=10 * (_RELATIVE + round_off), atol=slack
            )
        if wrong.any():
            at = int(wrong.argmax())
            value = column[at]
            if column.name == "link_ids":
                value = " ".join(model.network.link_ids[link] for link in model.routes.links_of(value))
            cause = f"{column.name} is {table.shown(column.name, at)}, but the other files give {value}"
            yield str(table.error(at, cause))


def _labels_with_slots(table: Table, key: str, slot: str) -> pl.Series:
    """A spreadsheet may have written the clock times in its own way."""
    labels = table.labels(key) + " at " + clock_column(read_clock(table, slot))
    table.reject(~labels.is_first_distinct().to_numpy(), slot, f"has more than one row for this {key}")
    return labels


def _rows(labels: pl.Series, known: pl.Series) -> Ints:
    return np.arange(len(known)) if labels.equals(known) else locate(labels, known.to_list())


def _other_routes(cells: pl.Series, route: Ints, model: Model) -> Flags:
    """Which cells of link ids are not those of their `route`."""
    start = model.routes.route_start
    wrong = np.zeros(len(cells), dtype=bool)
    for rows, sizes, links in parsed_chunks(cells, model.network):
        fits = sizes == start[route[rows] + 1] - start[route[rows]]
        differs = links[np.repeat(fits, sizes)] != take_runs(model.routes.links, start, route[rows][fits])
        wrong[rows] = ~fits
        if differs.any():
            wrong[rows.start + np.repeat(np.flatnonzero(fits), sizes[fits])[differs]] = True
    return wrong


def _logged_figures(stored: StoredNegotiation) -> dict[str, Any]:
    """The figures that sum up the logs of the run. The logs themselves cannot be recomputed."""
    summary, figures = stored.summary, dict[str, Any]()
    if not summary.get("rounds"):
        return figures
    rounds, traffic = (read_result_table(stored.folder, name) for name in ("rounds", "traffic"))
    kept, sent = (table.floats("start") == summary.get("best_start") for table in (rounds, traffic))
    residual = rounds.floats("residual")[kept][-1:].tolist()
    figures["rounds"], figures["residual"] = int(kept.sum()), next(filter(math.isfinite, residual), None)
    figures["bytes_per_user"] = traffic.floats("bytes")[sent].sum() / stored.user_count
    if isinstance(surveys := summary.get("survey_seconds"), int | float):
        figures["simulated_seconds"] = rounds.floats("simulated_seconds").sum() + surveys
    elif "simulated_seconds" in summary:  # the first release counted only the rounds of the kept start
        figures["simulated_seconds"] = rounds.floats("simulated_seconds")[kept].sum()
    if "airtime_seconds" in summary:
        cells = read_result_table(stored.folder, "cells")
        figures["airtime_seconds"] = cells.floats("airtime_seconds").sum()
        figures["share_in_range"] = cells.floats("users").sum() / stored.user_count
        figures["max_busy_ratio"] = cells.floats("max_busy_ratio").max(initial=0.0)
    return figures


def _agrees(stated: Any, value: Bounds | float | None, relative: float, slack: float) -> bool:
    if value is None or not isinstance(stated, int | float):
        return stated is None and value is None
    low, high = value if isinstance(value, Bounds) else (value, value)
    return math.isclose(stated, min(max(stated, low), high), rel_tol=relative, abs_tol=_ABSOLUTE + abs(slack))
