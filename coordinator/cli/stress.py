"""`distroute stress RESULT`."""

from pathlib import Path

import click

from coordinator.cli.display import finish, live_progress
from coordinator.cli.run import CLUSTER, CONFIG, JSON, OUT, TABLE_FORMAT, WORKERS

_CASE = click.Option(
    ["--case", "--cases", "cases"],
    multiple=True,
    metavar="CASE",
    help="In place of the default cases; repeat for more. scale, demand, participation, beta or capacity and "
    "a factor, as 'demand x1.2'; 'incident', or 'incident LINK x0.3'; or several joined by ' + '. A peak "
    "also has nesting, early or late and a factor, and 'shift -10', in minutes.",
)
_PARAMETERS = [
    click.Argument(["result"], type=Path),
    _CASE,
    OUT,
    CONFIG,
    WORKERS,
    CLUSTER,
    JSON,
    TABLE_FORMAT,
]


@click.command("stress", params=_PARAMETERS)
def command(
    result: Path,
    cases: tuple[str, ...],
    out: Path | None,
    config: Path | None,
    workers: int | None,
    cluster: str | None,
    as_json: bool,
    table_format: str,
) -> None:
    """Hold a negotiation's offers fixed, change the world, and measure what is left of the saving."""
    from coordinator.jobs.stress import stress
    from distroute.io.results import check_destination

    if out:
        check_destination(out, (result,))
    listed = [case for given in cases for case in given.split(",")] or None
    with live_progress() as progress:
        outcome = stress(result, listed, config=config, workers=workers, cluster=cluster, progress=progress)
        if out:
            outcome.save(out, table_format=table_format)
    finish(outcome, out, as_json=as_json, table=outcome.stress)
