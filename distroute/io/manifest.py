"""The record of what a run wrote, by which a rerun tells the result's files from the user's."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from distroute.errors import InputError

MANIFEST, SUMMARY, REPORT = "manifest.json", "summary.json", "report.html"
_FORMAT, _VERSION = "distroute manifest", 1

# The first release kept no record, so this is what its commands wrote beside the summary and the report.
# A name without a suffix is a table. One that only some runs wrote is known by the column after its colon.
_FIRST_RELEASE = {
    "assign": "link_flows route_flows classes convergence skims:cost dropped_demand:origin "
    "select_link_flows:selected_link_id select_link_demand:selected_link_id",
    "negotiate": "offers link_flows route_flows site_groups traffic rounds trace.msgpack scenario/links.csv "
    "scenario/nodes.csv scenario/routes.csv scenario/users.csv scenario/sites.csv scenario/scenario.toml",
    "compare": "policies site_groups link_flows route_flows user_outcomes",
    "price": "policy scores routes policy.json distribution:probability days:count_1 sweeps:sweep "
    "link_flows:from_node_id",
    "choice predict": "link_flows pairs routes:probability values:value",
    "choice simulate": "link_flows trips",
    "choice estimate": "link_flows coefficients covariance trip_likelihoods history model.json "
    "splits:test_score infeasible_trips:trip_id",
    "choice experiment": "means trials",
    "capacity solve": "link_flows route_flows",
    "capacity fit": "interactions estimates link_flows route_flows",
    "capacity build": "nodes links demand interactions free_entries zone_totals",
    "multimodal": "link_flows route_flows starts:start",
    "scale": "points",
    "sweep": "points points.json",
    "check": "problems",
}
_COPY_SECONDS = 1  # the summary was written last, but a copy of the folder takes its files in any order


def write_manifest(folder: Path, description: Mapping[str, Any]) -> None:
    """Record every file in `folder`, and the `description` that `distroute.load` needs."""
    files = {name: _signature(folder / name) for name in sorted(files_in(folder))}
    record = {"format": _FORMAT, "format_version": _VERSION, **description, "files": files}
    (folder / MANIFEST).write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """None if there is none, or if the file of that name is damaged or someone else's."""
    try:
        record = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if record["format"] != _FORMAT:
            return None
        is_newer = record["format_version"] > _VERSION
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if is_newer:
        raise InputError(f"{folder}: its {MANIFEST} is newer than this release; upgrade distroute")
    return record if isinstance(record.get("files"), dict) else None


def written_files(folder: Path) -> dict[str, bool]:
    """The files that the run wrote, by their path within `folder`, and whether each is still as written."""
    manifest = read_manifest(folder)
    if manifest is None:
        names = first_release_files(folder)
        return {name: _predates(folder / name, folder / SUMMARY) for name in names}
    files = {
        name: signature == _signature(folder / name)
        for name, signature in manifest["files"].items()
        if is_file_within(folder, name)
    }
    return files | {MANIFEST: True}


def is_as_written(folder: Path, name: str) -> bool:
    """Whether the manifest vouches for this file, whatever its line ends."""
    signature = (read_manifest(folder) or {}).get("files", {}).get(name)
    if signature is None or signature == _signature(folder / name):
        return signature is not None
    return signature == hashlib.sha256((folder / name).read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def first_release_files(folder: Path) -> list[str]:
    """The files of a result that has no manifest."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8-sig"))
        command, _ = summary["command"], summary["package_version"]
        entries = _FIRST_RELEASE.get(command, "").split()
        if command == "convert":
            entries = [*summary["rows"], "scenario.toml"]
        if command == "sweep":
            entries += ["pictures/" + re.sub(r"[^\w.-]", "_", name) + ".png" for name in summary["plotted"]]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return []
    names = [SUMMARY, REPORT, *(entry for entry in entries if "." in entry)]
    tables = [entry.partition(":")[::2] for entry in entries if "." not in entry]
    # All tables had one format. If both are there, the later files are the user's conversions.
    found = [folder / f"{name}.{suffix}" for name, _ in tables[:1] for suffix in ("csv", "parquet")]
    if found := sorted(filter(Path.is_file, found), key=lambda path: path.stat().st_mtime):
        files = {name + found[0].suffix: column for name, column in tables}
        names += [name for name, column in files.items() if not column or column in _columns(folder / name)]
    if command == "compare":
        names += [f"negotiation/{name}" for name in first_release_files(folder / "negotiation")]
    return [name for name in names if is_file_within(folder, name)]


def files_in(folder: Path, prefix: str = "") -> Iterator[str]:
    for entry in list(os.scandir(folder)):
        if entry.is_dir(follow_symlinks=False):
            yield from files_in(Path(entry), f"{prefix}{entry.name}/")
        else:
            yield prefix + entry.name


def is_file_within(folder: Path, name: str) -> bool:
    """Anyone may have written the manifest, so its names must not lead out, by `..` or by a link."""
    with suppress(OSError, ValueError):
        path = folder.resolve() / name
        return path.is_relative_to(folder.resolve()) and path.resolve() == path and path.is_file()
    return False


def _signature(path: Path) -> str | None:
    with suppress(PermissionError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _predates(path: Path, summary: Path) -> bool:
    file, last = path.stat(), summary.stat()
    return max(file.st_mtime - last.st_mtime, file.st_ctime - last.st_ctime) < _COPY_SECONDS


def _columns(path: Path) -> list[str]:
    with suppress(OSError, pl.exceptions.PolarsError), path.open("rb") as file:
        if path.suffix == ".parquet":
            return list(pl.read_parquet_schema(file))
        return file.readline(2**20).decode(errors="replace").strip().split(",")
    return []
