"""`distroute verify RESULT`."""

from pathlib import Path

import click

from coordinator.cli.display import show_result
from coordinator.cli.run import JSON


@click.command("verify", params=[click.Argument(["result"], type=Path), JSON])
def command(result: Path, as_json: bool) -> None:
    """Recompute a negotiation's guarantees and figures from its files. Exits with 3 if one fails."""
    from coordinator.jobs.verify import verify

    verification = verify(result)
    show_result(verification, as_json=as_json)
    for failure in verification.failures:
        click.echo(f"failed: {failure}", err=True)
    click.get_current_context().exit(verification.exit_code)
