"""The turns that no route may make, from the `turn_bans` table, GMNS movements and MATSim's links."""

from dataclasses import replace

import numpy as np
import polars as pl

from distroute.arrays import Ints
from distroute.io.diagnostics import counted
from distroute.io.formats.gmns_movements import unlisted_turns
from distroute.io.formats.matsim import disallowed_turns
from distroute.io.scenario import Scenario
from distroute.network.graph import Network

_COLUMNS = ("from_link_id", "to_link_id")


def with_turn_bans(scenario: Scenario, network: Network) -> Network:
    """The network with the scenario's bans. Links that are unknown or do not meet are an InputError."""
    found: list[Ints] = [np.empty((0, 2), dtype=np.int64)]
    if (table := scenario.optional("turn_bans")) is not None and len(table):
        with scenario.reading.step():
            before, after = (table.positions(column, network.link_ids, "link") for column in _COLUMNS)
            apart = network.head[before] != network.tail[after]
            table.reject(apart, "to_link_id", "does not start where from_link_id ends; remove the row")
            found.append(np.column_stack([before, after])[~apart])
    if (table := scenario.optional("movement")) is not None and len(table):
        with scenario.reading.step():
            links, groups = scenario.as_written("links"), scenario.optional("use_group")
            found.append(unlisted_turns(table, network, links, groups, scenario.layout.zones.added))
    if (links := scenario.table("links")).has("disallowedNextLinks"):
        with scenario.reading.step():
            found.append(disallowed_turns(links, network))
    banned = np.unique(np.vstack(found), axis=0)
    if not len(banned):
        return network
    scenario.reading.fact(f"routes keep clear of {counted(len(banned), 'banned turn')}")
    return replace(network, banned_turns=banned)


def turn_ban_tables(network: Network) -> dict[str, pl.DataFrame]:
    """The `turn_bans` table that reads back as the network's bans, by its name; nothing if there are none."""
    if network.banned_turns is None:
        return {}
    ids = pl.Series(network.link_ids, dtype=pl.String)
    columns = {name: ids.gather(links) for name, links in zip(_COLUMNS, network.banned_turns.T, strict=True)}
    return {"turn_bans": pl.DataFrame(columns)}
