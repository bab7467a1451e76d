"""The shape that every solver's command shares: a scenario and settings in, a result folder out."""

from pathlib import Path
from typing import Any

import click

from coordinator.cli.display import finish, live_progress
from coordinator.cli.failures import CrashMonitor, expect_checkpoints
from coordinator.cli.flags import given_settings, setting_flags
from coordinator.commands import Command
from distroute.errors import InputError
from distroute.io.settings import ResumableSettings

_NEGOTIATIONS = ("demo", "negotiate", "compare", "evaluate", "calibrate")


def _remember_json(ctx: click.Context, option: click.Parameter, value: bool) -> bool:
    ctx.meta["json"] = value
    return value


OUT = click.Option(["--out"], type=Path, metavar="DIR", help="Folder to write the result to.")
CONFIG = click.Option(["--config"], type=Path, metavar="FILE", help="Settings, in place of scenario.toml.")
WORKERS = click.Option(
    ["--workers"], type=click.IntRange(min=0), metavar="N", help="Ray workers; 0 stays in one process."
)
CLUSTER = click.Option(["--cluster"], metavar="ADDRESS", help="Join a running Ray cluster.")
JSON = click.Option(["--json", "as_json"], is_flag=True, callback=_remember_json, help="Print JSON.")
TABLE_FORMAT = click.Option(
    ["--table-format"], type=click.Choice(["csv", "parquet"]), default="csv", help="Format of result tables."
)
REPORT = click.Option(["--report/--no-report"], default=True, help="Draw report.html; on by default.")


def job_command(command: Command) -> click.Command:
    def run(
        out: Path | None,
        config: Path | None,
        workers: int | None,
        cluster: str | None,
        as_json: bool,
        table_format: str,
        report: bool,
        scenario: str | None = None,
        leading: tuple[str, ...] = (),  # arguments before the scenario, which are no paths
        **flags: Any,
    ) -> None:
        ctx = click.get_current_context()
        standalone = isinstance(
            ctx.obj, CrashMonitor
        )  # a process of its own, whose imports are still to come
        negotiates = command.name in _NEGOTIATIONS
        if standalone:
            from coordinator.session import launched_early

            ctx.with_resource(launched_early(workers, cluster, worthwhile=negotiates))
        from coordinator.session import lazy_session
        from distroute.io.results import check_destination

        settings = given_settings(flags)
        inputs = [] if scenario is None else [scenario]
        checkpoint = None
        if out:
            check_destination(out, tuple(map(Path, inputs)))
            if "checkpoint" in settings and Path(settings["checkpoint"]).resolve().is_relative_to(
                out.resolve()
            ):
                raise InputError(
                    f"{out}: appears only when the run ends; give --checkpoint a folder outside it"
                )
            if issubclass(command.schema, ResumableSettings) and "checkpoint" not in settings:
                checkpoint = settings["checkpoint"] = Path(f"{out.resolve()}.checkpoint")
        expect_checkpoints(settings.get("checkpoint"))
        job = command.function
        # Ray, once started, stays up for the writing.
        precompile = standalone and negotiates and workers != 0 and not cluster and "protocol" not in settings
        with live_progress(precompile) as progress, lazy_session(workers, cluster):
            result = job(
                *leading,
                *inputs,
                config=config,
                workers=workers,
                cluster=cluster,
                progress=progress,
                **settings,
            )
            if out:
                progress("writing")
                result.save(out, table_format=table_format, report=report)
        if checkpoint and result.converged:
            from coordinator.checkpoints import discard_checkpoints

            discard_checkpoints(checkpoint)
        finish(result, out, as_json=as_json)

    scenario = [click.Argument(["scenario"])] if command.takes_scenario else []
    common = [OUT, CONFIG, WORKERS, CLUSTER, JSON, TABLE_FORMAT, REPORT]
    params = [*scenario, *common, *setting_flags(command.schema)]
    return click.Command(command.name.split()[-1], params=params, callback=run, help=command.help)
