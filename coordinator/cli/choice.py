"""`choice experiment`: a solver's command, but for taking a name before its optional scenario."""

from dataclasses import replace
from typing import Any

import click

from coordinator.cli.run import job_command
from coordinator.commands import COMMANDS

_entry = COMMANDS["choice experiment"]
_job = job_command(replace(_entry, settings=_entry.keywords, takes_scenario=False))


@click.command("experiment", params=list(_job.params))
@click.argument("name")
@click.argument("scenario", required=False)
def command(name: str, scenario: str | None, **flags: Any) -> None:
    """Simulate trips under a constraint, and fit them with and without it.

    NAME is deadline, recharge or sioux-falls; the last needs that network as SCENARIO.
    """
    click.get_current_context().invoke(_job, leading=(name,), scenario=scenario, **flags)
