"""The TNTP files of the Transportation Networks collection, as tables in the plain layout."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from distroute.errors import InputError
from distroute.io.tables import Table

_NAMES = {"init_node": "from_node_id", "term_node": "to_node_id", "b": "bpr_alpha", "power": "bpr_beta"}


def _lines(path: Path) -> pl.DataFrame:
    lines = pl.DataFrame({"line": path.read_text(encoding="utf-8-sig").split("\n")})
    return lines.with_row_index("row", 1).with_columns(pl.col("line").str.strip_chars(" \t\r;"))


def read_tntp(folder: Path, name: str) -> Table | None:
    files = {
        kind: next((p for p in sorted(folder.glob("*.tntp")) if re.search(f"_{kind}", p.name.lower())), None)
        for kind in ("net", "node", "trips")
    }
    if files["net"] and name == "links":
        return _links(files["net"])
    if files["net"] and name == "nodes":
        return _nodes(files["net"], files["node"])
    return _trips(files["trips"]) if files["trips"] and name == "demand" else None


def _links(path: Path) -> Table:
    lines = _lines(path)
    names = lines.filter(pl.col("line").str.starts_with("~"))["line"][0][1:].split()
    body = lines.filter(pl.col("line").str.contains(r"^[^<~]"))
    cells = body["line"].str.split("\t")
    columns = {
        _NAMES.get(name, name): cells.list.get(k, null_on_oob=True).str.strip_chars().replace("", None)
        for k, name in enumerate(names)
    }
    frame = pl.DataFrame({"link_id": np.arange(1, len(body) + 1), **columns}).cast(pl.String)
    if "toll" not in columns:
        frame = frame.with_columns(toll=pl.lit("0"))
    return Table(path.name, frame, body["row"].to_numpy())


def _nodes(net: Path, path: Path | None) -> Table:
    links = _links(net).frame
    first = re.search(r"<FIRST THRU NODE>\s*(\d+)", net.read_text(encoding="utf-8-sig"))
    ids = pl.concat([links["from_node_id"], links["to_node_id"]]).cast(pl.Int64).unique().sort()
    frame = pl.DataFrame({"node_id": ids.cast(pl.String), "through": ids >= (int(first[1]) if first else 0)})
    if path:
        words = _lines(path)["line"].str.extract_all(r"[^\s;]+")
        names = ("node_id", "x_coord", "y_coord")
        known = pl.DataFrame({name: words.list.get(k, null_on_oob=True) for k, name in enumerate(names)})
        frame = frame.join(known, on="node_id", how="left", maintain_order="left")
    return Table((path or net).name, frame)


def _trips(path: Path) -> Table:
    line = pl.col("line")
    body = _lines(path).filter(line.str.contains(r"^[^<~]"))
    body = body.with_columns(origin=line.str.extract(r"^Origin\s+(\S+)").forward_fill())
    body = body.filter(~line.str.starts_with("Origin")).with_columns(line.str.split(";")).explode("line")
    parts = line.str.split_exact(":", 1)
    frame = body.with_columns(
        destination=parts.struct[0].str.strip_chars(), volume=parts.struct[1].str.strip_chars()
    )
    if frame["origin"].has_nulls():
        raise InputError(f"{path.name}: trips come before the first Origin line")
    return Table(path.name, frame.select("origin", "destination", "volume"), frame["row"].to_numpy())
