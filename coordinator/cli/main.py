"""The entry point: finds the command, and turns failures into messages and exit codes."""

import gc
import json
import os
import signal
import sys
import threading
from pkgutil import resolve_name
from typing import Any

import click

from coordinator.cli.failures import CrashMonitor, explain, way_to_resume
from coordinator.commands import COMMANDS, GROUPS
from distroute.errors import InputError, NoSolutionError, interruptions_unwrapped
from distroute.version import __version__

_IMPORT_SECONDS = 3


class Terminated(KeyboardInterrupt):
    """SIGTERM.

    Ray ends a wait only for a KeyboardInterrupt or a SystemExit, and the latter would be blamed on the user's
    protocol if that were running.
    """

    has_come = False  # Ray raises a plain KeyboardInterrupt in this one's place


class LazyGroup(click.Group):
    """Imports a command only when it is run, which keeps `--help` instant."""

    def __init__(self, prefix: str = "", **options: Any):
        super().__init__(**options)
        self.prefix = prefix

    def list_commands(self, ctx: click.Context) -> list[str]:
        names = (name.removeprefix(self.prefix) for name in COMMANDS if name.startswith(self.prefix))
        return list(dict.fromkeys(name.split()[0] for name in names))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = self.prefix + cmd_name
        if name in GROUPS:
            return LazyGroup(f"{name} ", name=name, help=GROUPS[name])
        if name not in COMMANDS:
            return None
        command = COMMANDS[name]
        if command.cli:
            return resolve_name(command.cli)
        from coordinator.cli.run import job_command

        return job_command(command)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        helps = GROUPS | {name: command.help for name, command in COMMANDS.items()}
        with formatter.section("Commands"):
            formatter.write_dl([(name, helps[self.prefix + name]) for name in self.list_commands(ctx)])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with interruptions_unwrapped():
                return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo(f"interrupted{way_to_resume(ctx)}", err=True)
            ctx.exit(128 + (signal.SIGTERM if Terminated.has_come else signal.SIGINT))
        except BaseException as failure:  # a panic of Polars is no Exception
            error = explain(failure)
            if error is None:
                raise
            is_final = isinstance(error, InputError | NoSolutionError) or "--resume" in str(error)
            click.echo(f"error: {error}{'' if is_final else way_to_resume(ctx)}", err=True)
            if isinstance(error, NoSolutionError) and ctx.meta.get("json"):
                from distroute.io.results import plain

                click.echo(
                    json.dumps(plain({"status": error.status, "message": str(error), **error.details}))
                )
            ctx.exit(error.exit_code)


@click.group(
    cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="distroute")
def cli() -> None:
    """Steer traffic by choice and incentive."""


def _terminate(number: int, frame: Any) -> None:
    Terminated.has_come = True
    raise Terminated


def main() -> None:
    # Unwinding on SIGTERM, as on Ctrl-C, stops Ray and removes a half-written result.
    signal.signal(signal.SIGTERM, _terminate)
    # Imports make half a million objects and no garbage, so the collector rests while they last.
    gc.disable()
    resume_collecting = threading.Timer(_IMPORT_SECONDS, gc.enable)
    resume_collecting.daemon = True
    resume_collecting.start()
    try:
        with (monitor := CrashMonitor()).watching():
            cli(prog_name="distroute", obj=monitor)
    except Terminated:
        sys.exit(128 + signal.SIGTERM)
    except SystemExit as end:
        # An interrupted solve may still be winding down, and would crash an interpreter that ends around it.
        if any(thread.name == "HiGHS" for thread in threading.enumerate()):
            sys.stdout.flush()
            os._exit(end.code if isinstance(end.code, int) else 1)
        gc.freeze()  # spares the collections at the interpreter's end
        raise
