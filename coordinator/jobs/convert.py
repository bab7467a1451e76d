"""The `convert` command."""

from pkgutil import resolve_name
from typing import Any, Literal

from distroute.errors import InputError
from distroute.io.convert import ConvertResult, carried_settings
from distroute.io.file_settings import named_demands
from distroute.io.scenario import ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, stored_settings

# Each takes the scenario and its tables' kinds, and gives the new tables and their `[files]` settings.
WRITERS = {
    "csv": ("plain", "distroute.io.convert:plain_scenario"),
    "gmns": ("GMNS", "distroute.io.convert_gmns:gmns_tables"),
}


def convert(
    scenario: ScenarioLike,
    *,
    to: Literal["csv", "gmns", "sumo"] = "csv",
    config: ConfigPath = None,
    **files: Any,
) -> ConvertResult:
    """Write a scenario anew, as plain tables or in another format.

    Args:
        scenario: A folder, a `Scenario`, or anything else that a command takes.
        to: "csv" for the plain layout, "gmns", or "sumo" for SUMO's mesoscopic model.
        config: A settings file, in place of the folder's scenario.toml.
        **files: Settings of the `[files]` table, such as `length_unit="km"`.

    Returns:
        The new tables and settings. `.save(folder)` writes them as a scenario.

    Raises:
        InputError: `to` is unknown, or a table or setting is wrong.
    """
    if to not in (*WRITERS, "sumo"):
        raise InputError(f"to = {to!r} is unknown; use {', '.join(map(repr, WRITERS))} or 'sumo'")
    source = open_scenario(scenario, config, **files)
    _, stored = stored_settings(source.folder, config)
    kinds = source.table_kinds(named_demands(stored))
    if to == "sumo":
        title, frames, toml = "SUMO", {}, {}
        written, rows = resolve_name("distroute.io.convert_sumo:sumo_files")(source, kinds)
    else:
        title, writer = WRITERS[to]
        frames, file_settings = resolve_name(writer)(source, kinds)
        written, rows = {}, {name: frame.height for name, frame in frames.items()}
        toml = carried_settings(stored, file_settings)
    return ConvertResult(
        status="converted",
        from_format=source.layout.format,
        to_format=title,
        rows=rows,
        frames=frames,
        toml=toml,
        files=written,
        warnings=tuple(source.notes),
        settings=source.reading.options,
        dialect=source.dialect,
        sources=(source.folder,),
        report=_render,
    )


def _render(result: ConvertResult) -> str:
    from distroute.report.files import render_convert

    return render_convert(result)
