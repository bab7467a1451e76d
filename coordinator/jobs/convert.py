"""The `convert` command."""

from typing import Any, Literal

from distroute.errors import InputError
from distroute.io.convert import ConvertResult, carried_settings, gmns_tables, plain_tables
from distroute.io.file_settings import named_demands
from distroute.io.scenario import ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, stored_settings


def convert(
    scenario: ScenarioLike, *, to: Literal["csv", "gmns"] = "csv", config: ConfigPath = None, **files: Any
) -> ConvertResult:
    """The scenario as plain tables or GMNS, for `.save(folder)`. Keywords are `[files]` settings."""
    if to not in ("csv", "gmns"):
        raise InputError(f"to = {to!r} is unknown; use 'csv' or 'gmns'")
    source = open_scenario(scenario, config, **files)
    _, stored = stored_settings(source.folder, config)
    frames = (gmns_tables if to == "gmns" else plain_tables)(
        source, source.table_kinds(named_demands(stored))
    )
    return ConvertResult(
        status="converted",
        from_format=source.layout.format,
        to_format="GMNS" if to == "gmns" else "plain",
        rows={name: frame.height for name, frame in frames.items()},
        frames=frames,
        toml=carried_settings(source, stored, to),
        warnings=tuple(source.notes),
        settings=source.reading.options,
        sources=(source.folder,),
        report=_render,
    )


def _render(result: ConvertResult) -> str:
    from distroute.report.files import render_convert

    return render_convert(result)
