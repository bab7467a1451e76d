"""`distroute simulate RESULT`."""

from pathlib import Path
from typing import Any

import click

from coordinator.cli.display import finish, live_progress
from coordinator.cli.flags import given_settings, setting_flags
from coordinator.cli.run import CLUSTER, CONFIG, JSON, OUT, REPORT, TABLE_FORMAT, WORKERS
from coordinator.commands import COMMANDS

_COMMAND = COMMANDS["simulate"]
_PARAMETERS = [
    click.Argument(["result"], type=Path),
    *(OUT, CONFIG, WORKERS, CLUSTER, JSON, TABLE_FORMAT, REPORT),
    *setting_flags(_COMMAND.schema),
    click.Option(["--scenario"], metavar="SCENARIO", help="The input of an assignment that lacks network/."),
]


@click.command("simulate", help=_COMMAND.help, params=_PARAMETERS)
def command(
    result: Path, out: Path | None, as_json: bool, table_format: str, report: bool, **flags: Any
) -> None:
    from distroute.io.results import check_destination

    if out:
        check_destination(out, (result,))
    with live_progress() as progress:
        simulation = _COMMAND.function(result, progress=progress, **given_settings(flags))
        if out:
            progress("writing")
            simulation.save(out, table_format=table_format, report=report)
    finish(simulation, out, as_json=as_json)
