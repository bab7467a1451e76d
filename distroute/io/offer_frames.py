"""The two tables of a result that hold its offers, the paid routes among them, and the check for edits."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.clock import clock_column, read_clock
from distroute.io.manifest import is_as_written
from distroute.io.tables import Table, read_result_table

# What tells one offer from another. A result of the peak model has an offer for each time of departure.
OFFER_KEY = ("route_id", "departure")
_SMALLEST_COIN = 0.01
_RESAVED = 1e-6  # a spreadsheet writes a number again with fewer digits


def offer_frames(routes: pl.DataFrame, payments: Floats, offers: Floats | None) -> dict[str, pl.DataFrame]:
    """`route_flows`, and `pair_offers` unless the offers are personal, from the routes and their `flow`.

    `payments` is the money spent on each route. Only participants are paid, and `paid_flow` counts those.
    """
    spent = pl.Series("payments", payments)
    if offers is None:
        return {"route_flows": routes.with_columns(spent)}
    paid_flow = np.divide(payments, offers, out=np.zeros(len(offers)), where=offers != 0)
    return {
        "route_flows": routes.with_columns(pl.Series("offer", offers), spent),
        "pair_offers": routes.select(
            "route_id",
            "origin",
            "destination",
            *(name for name in OFFER_KEY[1:] if name in routes.columns),
            pl.Series("incentive", offers),
            "flow",
            pl.Series("paid_flow", paid_flow),
            spent,
            "link_ids",
        ),
    }


def paid_routes(offers: Table, settings: Mapping[str, Any], notes: list[str]) -> Table:
    """The rows of `pair_offers` that offer something, those that spend most first."""
    amount = offers.numbers("incentive")
    spent = offers.numbers("payments") if offers.has("payments") else amount * offers.numbers("flow")
    order = np.argsort(-spent, kind="stable")
    paid = offers.take(order[amount[order] != 0])
    if not len(paid):
        notes.append("no route has an offer, so the file lists none")
    elif tiny := int(((amount > 0) & (amount < _SMALLEST_COIN)).sum()):
        notes.append(
            f"{tiny:,} of the {len(paid):,} offers are below {_SMALLEST_COIN:g}; for amounts that can be "
            "paid, negotiate or evaluate with --offer-step"
        )
    if peak := settings.get("peak"):
        start = read_clock(paid, "departure")
        paid = paid.with_columns(
            departure=clock_column(start), departure_end=clock_column(start + peak["slot"])
        )
    if currency := settings.get("currency"):
        paid = paid.with_columns(currency=pl.repeat(currency, len(paid), eager=True))
    return paid


def refuse_edited_offers(folder: Path) -> None:
    """Raise InputError if a result's `pair_offers` no longer has the offers that its other tables rest on."""
    paths = sorted(folder.glob("pair_offers.*"))
    for path in (path for path in paths if path.suffix in (".csv", ".parquet")):
        if not is_as_written(folder, path.name) and (change := _first_change(folder)):
            raise InputError(
                f"{path}: has been edited ({change}), but the result's flows are still those of its own "
                f"offers; for a result of the edited ones, run: distroute evaluate {folder / 'scenario'} "
                f"--offers {path} --out NEW"
            )


def _first_change(folder: Path) -> str | None:
    """None if the file was only sorted or saved again."""
    stated = read_result_table(folder, "pair_offers")
    routes = read_result_table(folder, "route_flows")
    key = [name for name in OFFER_KEY if routes.has(name)]
    if routes.has("offer"):
        own = routes.numbers("offer")
    elif any(folder.glob("offers.*")):  # the second release has the amounts only in the table of users
        users = read_result_table(folder, "offers")
        cells = pl.DataFrame({"route_id": users.labels("route_id"), "offer": users.numbers("incentive")})
        largest = cells.group_by("route_id").max()
        own = routes.labels("route_id").replace_strict(largest["route_id"], largest["offer"]).to_numpy()
    else:
        return "it is not the file that the run wrote"

    def keyed(table: Table, **values: Floats) -> pl.DataFrame:
        slots = {"departure": read_clock(table, "departure")} if "departure" in key else {}
        return pl.DataFrame({"route_id": table.labels("route_id"), **slots, **values})

    before = keyed(routes, own=own)
    after = keyed(stated, now=stated.numbers("incentive"))
    both = before.join(after, on=key, how="full", coalesce=True, maintain_order="left_right")
    is_same = (pl.col("now") - pl.col("own")).abs() <= _RESAVED * pl.col("own").abs().clip(1.0)
    changed = both.filter(~is_same.fill_null(False))
    if changed.is_empty():
        return None
    row = changed.row(0, named=True)
    if row["own"] is None or row["now"] is None:
        return f"route {row['route_id']!r} was {'added' if row['own'] is None else 'removed'}"
    return f"route {row['route_id']!r} is offered {row['now']:.6g} in place of {row['own']:.6g}"
