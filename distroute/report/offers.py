"""The sections of a negotiation's page on the offers themselves, and on the groups that they go to."""

import numpy as np
import polars as pl

from distroute.arrays import Ints, offsets
from distroute.io.clock import clock_column
from distroute.io.drawings import street_names
from distroute.io.network_frames import link_sequences, node_labels
from distroute.negotiation.peak.schedule import Peak
from distroute.negotiation.result import NegotiationResult
from distroute.network.stored_routes import parts_of, routes_of_pairs
from distroute.report.page import Part
from distroute.report.sentences import money, percent

_LARGEST = 15
_LONGEST_CELL = 120  # characters


def largest_offers_part(result: NegotiationResult) -> Part | None:
    outcome = result.outcome
    offers = outcome.after.conditions.offer
    if outcome.personal or not offers.any():
        return None
    paid = np.flatnonzero(offers)
    largest = paid[np.argsort(-outcome.route_paid[paid], kind="stable")[:_LARGEST]]
    network = result.problem.network
    routes = result.problem.routes
    route, slot = np.divmod(largest, result.problem.slots)
    # Only the parts that hold these pairs are fetched.
    pairs, pair = np.unique(routes.pair[route], return_inverse=True)
    few = routes_of_pairs(parts_of(routes), pairs)
    place = (few.pair_start[pair] + route - routes.pair_start[pairs[pair]]).tolist()
    runs = [few.links_of(index) for index in place]
    start = offsets([len(run) for run in runs])
    links = np.concatenate(runs)
    way = street_names(result.provenance.link_drawings, start, links).fill_null(
        link_sequences(network, start, links)
    )
    spent = outcome.route_paid[largest]
    table = pl.DataFrame(
        {
            "route": [few.route_ids[index] for index in place] if few.route_ids else (route + 1).astype(str),
            "from": node_labels(network, routes.origin[routes.pair[route]]),
            "to": node_labels(network, routes.destination[routes.pair[route]]),
            "by way of": [text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL] + "…" for text in way],
            **({"leaving": _windows(peak, slot)} if (peak := result.problem.peak) else {}),
            "offer": offers[largest],
            "travellers paid": spent / offers[largest],
            "payments": spent,
        }
    )
    currency = result.settings.currency
    text = (
        f"There are {len(paid):,} offers, from {money(offers[paid].min(), currency)} to "
        f"{money(offers[paid].max(), currency)}. These spend most: "
        f"{percent(spent.sum() / (result.incentive_cost or 1.0))} of the payments. For all of them, each "
        "with its line, run distroute export RESULT offers.geojson --table pair_offers."
    )
    return Part("The largest offers", text, [table])


def _windows(peak: Peak, slot: Ints) -> pl.Series:
    start = peak.cell_starts[slot]
    return clock_column(start) + " to " + clock_column(start + peak.slot_minutes)


def groups_part(result: NegotiationResult) -> Part | None:
    if result.groups is None:
        return None
    shares = ("share_of_users", "share_of_payments", "share_worse_off")
    table = result.groups.with_columns(
        pl.col("group").fill_null("(blank)"),
        *(pl.Series(name, list(map(percent, result.groups[name]))) for name in shares),
    )
    text = "Those who are worse off lose more than they are paid."
    return Part(
        f"Who gains, by {result.settings.by}", text, [table.rename(lambda name: name.replace("_", " "))]
    )
