"""The commands that only read and write files: `check`, `convert` and `export`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from coordinator.cli.display import show_result
from coordinator.cli.flags import given_settings, setting_flags
from coordinator.cli.run import CONFIG, JSON, OUT, REPORT, TABLE_FORMAT
from coordinator.commands import COMMANDS
from distroute.io.file_settings import FileSettings

if TYPE_CHECKING:
    from distroute.io.check import CheckResult

_SHOWN_PROBLEMS = 20  # of one column
_VERDICTS = {
    "used": "used",
    "harmless": "harmless ({})",
    "unknown": "not used, and not known",
    "warning": "not used, but may bear on {}",
}

# Scripts pass these to every command that takes a scenario; reading files has no use for them.
_UNUSED = [
    click.Option([flag], hidden=True, expose_value=False) for flag in ("--workers", "--cluster", "--seed")
]
_SHARED = [
    click.Argument(["scenario"]),
    CONFIG,
    JSON,
    TABLE_FORMAT,
    REPORT,
    *setting_flags(FileSettings),
    *_UNUSED,
]


@click.command("check", help=COMMANDS["check"].help, params=[OUT, *_SHARED])
def check(
    scenario: str,
    out: Path | None,
    config: Path | None,
    as_json: bool,
    table_format: str,
    report: bool,
    **flags: Any,
) -> None:
    from coordinator.jobs.check import check as run_check

    result = run_check(scenario, config=config, **given_settings(flags))
    if out:
        result.save(out, table_format=table_format, report=report)
    if not as_json:
        click.echo("".join(f"{fact}\n" for fact in result.facts))
        _show_columns(result)
    show_result(result, as_json=as_json)
    seen: Counter[tuple[str, str]] = Counter()
    for file, row, column, message in result.problems.iter_rows():
        seen[file, column] += row is not None
        if row is None or seen[file, column] <= _SHOWN_PROBLEMS:
            place = "" if file is None else f"{file}: " if row is None else f"{file}, row {row}: "
            click.echo(f"error: {place}{message}", err=True)
    for (file, column), count in seen.items():
        if count > _SHOWN_PROBLEMS:
            more = f"{count - _SHOWN_PROBLEMS:,} more problems with {column}"
            click.echo(f"error: {file}: {more}; --out or --json lists them", err=True)
    click.get_current_context().exit(result.exit_code)


def _show_columns(result: "CheckResult") -> None:
    """By file, a line for the columns that share a status and a reason."""
    groups: dict[str, dict[str, list[str]]] = {}
    for file, column, status, reason in result.columns.iter_rows():
        name, verdict = column if column.isprintable() else repr(column), _VERDICTS[status].format(reason)
        groups.setdefault(file, {}).setdefault(verdict, []).append(
            f"{name} {reason}".strip() if status == "used" else name
        )
    for file, verdicts in groups.items():
        lines = [
            f"  {verdict}: {', '.join(names)}" for verdict, names in sorted(verdicts.items(), reverse=True)
        ]
        click.echo("\n".join([file, *lines, ""]))


@click.command("convert", help=COMMANDS["convert"].help, params=[*_SHARED])
@click.option("--out", type=Path, metavar="DIR", required=True, help="Folder to write the scenario to.")
@click.option(
    "--to",
    type=click.Choice(["csv", "gmns", "sumo"], case_sensitive=False),
    default="csv",
    help="The layout.",
)
def convert(
    scenario: str,
    out: Path,
    to: Literal["csv", "gmns", "sumo"],
    config: Path | None,
    as_json: bool,
    table_format: str,
    report: bool,
    **flags: Any,
) -> None:
    from coordinator.jobs.convert import convert as run_convert

    result = run_convert(scenario, to=to, config=config, **given_settings(flags))
    result.save(out, table_format=table_format, report=report)
    show_result(result, as_json=as_json)
    click.echo(f"wrote {out}", err=True)


@click.command("export", help=COMMANDS["export"].help)
@click.argument("result", type=Path)
@click.argument("file", type=Path)
@click.option("--scenario", metavar="SCENARIO", help="Where the coordinates are; by default RESULT/scenario.")
@click.option(
    "--table",
    metavar="NAME",
    help="The result's table; pair_offers gives the paid routes. By default link_flows, or skims for OMX.",
)
@click.option("--crs", metavar="EPSG:CODE", help="Reference system of the coordinates.")
def export(result: Path, file: Path, **options: Any) -> None:
    from distroute.io.export import export as run_export

    for warning in run_export(result, file, **options):
        click.echo(f"warning: {warning}", err=True)
    click.echo(f"wrote {file}", err=True)
