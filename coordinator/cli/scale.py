"""`distroute scale SCENARIO --users 1e3,1e4 --workers 1,2`."""

from pathlib import Path
from typing import Any

import click

from coordinator.cli.display import finish, live_progress, show_table
from coordinator.cli.flags import given_settings, setting_flags
from coordinator.cli.run import CLUSTER, CONFIG, JSON, OUT, REPORT, TABLE_FORMAT
from distroute.negotiation.settings import NegotiateSettings


def _numbers(ctx: click.Context, option: click.Parameter, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as {option.default}") from None


_GRID = [
    click.Option(
        [f"--{name}"], default=default, show_default=True, callback=_numbers, metavar="A,B", help=text
    )
    for name, default, text in (
        ("users", "1e3,1e4,1e5", "Numbers of users to sample."),
        ("workers", "1,2", "Numbers of Ray workers; 0 stays in one process."),
    )
]
_NOT_HERE = ("users", "checkpoint", "checkpoint_seconds", "resume", "trace", "profile")
_FLAGS = [flag for flag in setting_flags(NegotiateSettings) if flag.name not in _NOT_HERE]
_SHOWN = ("users", "workers", "rounds", "round_seconds", "seconds", "cpu_seconds", "peak_bytes")


@click.command(
    "scale",
    params=[click.Argument(["scenario"]), *_GRID, OUT, CONFIG, CLUSTER, JSON, TABLE_FORMAT, REPORT, *_FLAGS],
)
def command(
    scenario: str, out: Path | None, as_json: bool, table_format: str, report: bool, **given: Any
) -> None:
    """Measure a negotiation's time, bytes and memory by the number of users and of workers."""
    from distroute.io.results import check_destination

    settings = given_settings({str(flag.name): given.pop(str(flag.name)) for flag in _FLAGS})
    if out:
        check_destination(out, (Path(scenario),))
    with live_progress() as progress:
        from coordinator.jobs.scale import scale

        result = scale(scenario, progress=progress, **given, **settings)
        if out:
            result.save(out, table_format=table_format, report=report)
    if not as_json:
        show_table(result.points.select(_SHOWN))
    finish(result, out, as_json=as_json)
