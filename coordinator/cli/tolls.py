"""`distroute tolls`: the operator's daily look-up."""

import json
from dataclasses import asdict
from pathlib import Path

import click

from coordinator.cli.run import JSON
from coordinator.commands import COMMANDS


@click.command("tolls", help=COMMANDS["tolls"].help, params=[JSON])
@click.argument("result", type=Path)
@click.option(
    "--counts",
    required=True,
    multiple=True,
    metavar="A,B",
    help="Today's count on each route. Under memory, repeat it for each day, the latest first.",
)
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Fix the draw of a randomised policy.")
def command(result: Path, counts: tuple[str, ...], seed: int | None, as_json: bool) -> None:
    from coordinator.jobs.price import tolls

    posting = tolls(result, [day.split(",") for day in counts], seed=seed)
    if as_json:
        click.echo(json.dumps(asdict(posting)))
        return
    click.echo(f"tolls  {_listed(posting.tolls)}")
    for link, toll in posting.link_tolls.items():
        click.echo(f"link {link}  {toll:.12g}")
    if len(posting.options) > 1:
        click.echo("drawn from")
        for option in posting.options:
            click.echo(f"  {_listed(option.tolls)}  with probability {option.probability:.6g}")


def _listed(tolls: list[float]) -> str:
    return ", ".join(f"{toll:.12g}" for toll in tolls)
