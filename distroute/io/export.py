"""Results in the forms that other tools open: GeoJSON, CSV with lines, OMX and NetworkX."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from distroute import limits
from distroute.errors import InputError
from distroute.io.features import features_of, write_geojson, write_wkt_csv
from distroute.io.formats.omx import write_omx
from distroute.io.manifest import first_release_files, read_manifest
from distroute.io.network_frames import plain_frame
from distroute.io.network_reader import read_network
from distroute.io.offer_frames import paid_routes, refuse_edited_offers
from distroute.io.result_folder import draft_folder
from distroute.io.results import Result, read_summary
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.tables import read_result_table
from distroute.io.tables.table import Table, locate

if TYPE_CHECKING:
    import networkx

ResultLike = Result | str | PathLike[str]


def export(
    result: ResultLike,
    file: str | PathLike[str],
    *,
    scenario: ScenarioLike | None = None,
    table: str | None = None,
    crs: str | None = None,
) -> tuple[str, ...]:
    """Write a result's links or paid routes for a GIS, or its skims as OMX, whole or not at all.

    Args:
        result: A command's result, or the folder that it was saved to.
        file: The file to write. Its ending, `.geojson`, `.csv` or `.omx`, chooses the format.
        scenario: Where the coordinates and GMNS zone ids are, if the result does not know its own.
        table: Another of the result's tables than `link_flows` or `skims`. `pair_offers` gives the paid
            routes, each with its amount, street names and line.
        crs: The reference system of the scenario's coordinates, such as "EPSG:3735", if it names none.

    Returns:
        Any warnings.

    Raises:
        InputError: The result lacks the table, there are no coordinates, an extra is not installed, or
            the file cannot be written.
    """
    path, source = Path(file), _scenario_of(result, scenario)
    notes: list[str] = []
    if path.suffix.lower() == ".omx":
        skims = _table_of(result, table or "skims")
        with _whole_file(path) as draft:
            write_omx(draft, *_matrices(skims, source))
    elif path.suffix.lower() in (".geojson", ".csv"):
        is_geojson = path.suffix.lower() == ".geojson"
        _refuse_own_file(result, path)
        rows = (
            _paid_routes(result, notes)
            if table == "pair_offers"
            else _table_of(result, table or "link_flows")
        )
        if source is None:
            raise InputError("the lines need the network's coordinates; name its scenario with --scenario")
        source = source.reopened({"crs": crs}) if crs else source
        features = features_of(rows, source, needs_lines=is_geojson)
        with _whole_file(path) as draft:
            (write_geojson if is_geojson else write_wkt_csv)(draft, features)
    else:
        mend = "end the name in .geojson or .csv for links and routes, or .omx for skims"
        raise InputError(f"{path}: unknown format; {mend}")
    # The columns that a result rests on were accounted for when it was computed.
    notes += [note for note in source.notes if note not in source.unused] if source else []
    return tuple(notes)


def to_networkx(scenario: ScenarioLike, result: ResultLike | None = None) -> "networkx.MultiDiGraph":
    """The network as a NetworkX graph.

    Args:
        scenario: A folder, a `Scenario`, or anything else that a command takes.
        result: A result or its folder, whose `link_flows` are added to the edges.

    Returns:
        A graph whose nodes are ids as text and whose edge keys are link ids. Columns are attributes.

    Raises:
        InputError: The network cannot be read, or the result is of another network.
    """
    import networkx

    source = open_scenario(scenario)
    network, nodes = read_network(source), source.optional("nodes")
    graph = networkx.MultiDiGraph(name=source.name)
    if source.layout.units.crs:
        graph.graph["crs"] = source.layout.units.crs
    for label, through in zip(network.node_ids, network.through.tolist(), strict=True):
        graph.add_node(label, through=through)
    if nodes is not None:
        frame = plain_frame(nodes).drop("node_id", "through", strict=False)
        frame = frame.rename(
            {"x_coord": "x", "y_coord": "y"} if "x" not in frame.columns else {}, strict=False
        )
        graph.add_nodes_from(zip(network.node_ids, _attributes(frame), strict=False))
    edges = list(_attributes(plain_frame(source.table("links"))))
    if result is not None:
        flows = _table_of(result, "link_flows")
        flows.labels("link_id", unique=True)
        for link, row in zip(
            flows.positions("link_id", network.link_ids, "link"), _attributes(plain_frame(flows)), strict=True
        ):
            edges[link] |= row
    for label, tail, head, data in zip(network.link_ids, network.tail, network.head, edges, strict=True):
        del data["from_node_id"], data["to_node_id"]
        graph.add_edges_from([(network.node_ids[tail], network.node_ids[head], label, data)])
    return graph


def _attributes(frame: pl.DataFrame) -> Iterator[dict[str, Any]]:
    return (
        {name: cell for name, cell in row.items() if cell is not None} for row in frame.iter_rows(named=True)
    )


def _table_of(result: ResultLike, name: str) -> Table:
    if isinstance(result, Result):
        if name not in result.tables:
            raise InputError(f"the result has no table {name!r}; it has {', '.join(result.tables)}")
        return Table(f"the result's {name}", result.tables[name])
    read_summary(Path(result))
    return read_result_table(Path(result), name)


def _folder_of(result: ResultLike) -> Path | None:
    return vars(result).get("folder") if isinstance(result, Result) else Path(result)


def _refuse_own_file(result: ResultLike, path: Path) -> None:
    if folder := _folder_of(result):
        own = (read_manifest(folder) or {}).get("files") or first_release_files(folder)
        if any((folder / name).resolve() == path.resolve() for name in own):
            raise InputError(f"{path}: is one of the result's own files; give another name")


def _paid_routes(result: ResultLike, notes: list[str]) -> Table:
    folder = _folder_of(result)
    summary = result.summary if isinstance(result, Result) else read_summary(Path(result))
    if summary.get("personal_offers") or "pooled_users" in summary:  # earlier releases have only the second
        raise InputError("the result's offers are personal, so no route has one amount; they are in `offers`")
    if folder:
        refuse_edited_offers(folder)
    offers = _table_of(result, "pair_offers")
    if not offers.has("link_ids"):  # as the second release wrote it
        routes = _table_of(result, "route_flows")
        row = offers.positions("route_id", routes.labels("route_id").to_list(), "route")
        offers = offers.with_columns(link_ids=routes.labels("link_ids").gather(row))
    return paid_routes(offers, summary.get("settings", {}), notes)


def _scenario_of(result: ResultLike, given: ScenarioLike | None) -> Scenario | None:
    if given is None and (folder := _folder_of(result)):
        given = next(filter(Path.is_dir, (folder / "scenario", folder / "network")), None)
    elif given is None and isinstance(result, Result):
        given = next(filter(None, result.sources), None)
    return None if given is None else open_scenario(given)


def _matrices(skims: Table, scenario: Scenario | None) -> tuple[list[str], dict[str, np.ndarray]]:
    """A matrix for each measure and class. A pair that the table lacks is NaN, but 0 within a zone."""
    ends = [skims.labels("origin"), skims.labels("destination")]
    if scenario is not None:
        zone_of = {node: zone for zone, node in scenario.layout.zones.node.items()}
        ends = [labels.replace(zone_of) for labels in ends]
    order = pl.col("zone").cast(pl.Float64, strict=False)
    zones = pl.concat(ends).unique().to_frame("zone").sort(order, "zone", nulls_last=True)["zone"].to_list()
    limits.require_within(len(zones) ** 2, limits.MATRIX_CELLS, "cells", skims.name)
    origin, destination = (locate(labels, zones) for labels in ends)
    classes = skims.labels("class") if skims.has("class") else pl.Series([""] * len(skims), dtype=pl.String)
    matrices = {}
    for measure in (name for name, kind in plain_frame(skims).schema.items() if kind.is_numeric()):
        values = skims.floats(measure)
        for name in classes.unique(maintain_order=True):
            rows, matrix = (classes == name).to_numpy(), np.full((len(zones), len(zones)), np.nan)
            np.fill_diagonal(matrix, 0)
            matrix[origin[rows], destination[rows]] = values[rows]
            matrices[f"{name}_{measure}" if name else measure] = matrix
    if not matrices:
        raise InputError(f"{skims.name}: there are no figures to write; name another table")
    return zones, matrices


@contextmanager
def _whole_file(path: Path) -> Iterator[Path]:
    """Yield a draft that takes the file's place if the block succeeds."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft_folder(path) as folder:
            yield folder / path.name
            (folder / path.name).replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); give another place"
        ) from None
