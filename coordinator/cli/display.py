"""What the terminal shows: live progress on stderr, the summary on stdout."""

import json
import logging
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import click

from coordinator.precompile import precompilation
from distroute.progress import Progress

if TYPE_CHECKING:
    import polars as pl

    from distroute.io.results import Result

_SECONDS_BETWEEN_LOG_LINES = 2.0
_SHOWN_ROWS, _WIDTH = 40, 100
_OPENINGS = {
    "negotiate": "sentences:about_negotiation",
    "calibrate": "calibration:about_calibration",
    "stress": "sentences:about_stress",
    "compare": "sentences:about_comparison",
    "simulate": "sentences:about_simulation",
}
_COMPILING = "compiling kernels; they are kept, so the next run starts sooner"


@contextmanager
def live_progress(precompile: bool = False) -> Iterator[Progress]:
    """One line that updates in a terminal; in a log, a line per stage and then one every few seconds.

    With `precompile`, a negotiation that has to compile kernels does part of that on a second core.
    """
    seen: set[str] = set()
    last, status, watching, seen_baseline = 0.0, None, False, False

    def show(stage: str, **figures: float) -> None:
        nonlocal last, seen_baseline
        watch_compiler()
        line = "  ".join([stage, *(f"{name} {_format(value)}" for name, value in figures.items())])
        if "of" in figures:  # the first figure counts up to it
            line += "  " + _bar(next(iter(figures.values())) / max(figures["of"], 1))
        if status:
            status.update(Text(line))
        elif stage not in seen or time.monotonic() - last > _SECONDS_BETWEEN_LOG_LINES:
            click.echo(line, err=True)
            seen.add(stage)
            last = time.monotonic()
        if stage == "baseline":  # the first that needs those kernels
            seen_baseline = True
            wait_for_kernels()

    def on_compiling() -> None:
        logging.getLogger("distroute").info(_COMPILING)
        if not seen_baseline:
            start_compiling()

    def watch_compiler() -> None:
        nonlocal watching
        if not watching and "numba" in sys.modules:  # not every command needs it
            watching = True
            stack.enter_context(_on_first_compilation(on_compiling))

    with ExitStack() as stack:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.text import Text

            status = stack.enter_context(Console(stderr=True).status("starting"))
        stack.enter_context(_log_shown())
        start_compiling, wait_for_kernels = stack.enter_context(precompilation(precompile))
        watch_compiler()
        yield show


@contextmanager
def _log_shown() -> Iterator[None]:
    """Show what distroute logs, such as the dialect that it found, once for each message."""
    shown: set[str] = set()

    class Lines(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if (line := record.getMessage()) not in shown:
                shown.add(line)
                print(line, file=sys.stderr)  # which the live line redirects, to print above it

    log, handler = logging.getLogger("distroute"), Lines()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _on_first_compilation(call: Callable[[], None]) -> Any:
    """A context manager. Numba raises the event only for a kernel that is not in its cache."""
    from numba.core import event

    calls = [call]

    class Listener(event.Listener):
        def on_start(self, event: Any) -> None:
            if calls:
                calls.pop()()

        def on_end(self, event: Any) -> None:
            pass

    return event.install_listener("numba:compile", Listener())


def show_notes(warnings: Iterable[str], assumptions: Iterable[str]) -> None:
    """The warnings come last, and in colour, so that they are what the eye finds."""
    for assumption in assumptions:
        click.secho(f"note: {assumption}", err=True, dim=True)
    for warning in warnings:
        click.secho(f"warning: {warning}", err=True, fg="yellow")


def show_result(result: "Result", *, as_json: bool, table: "pl.DataFrame | None" = None) -> None:
    from distroute.io.results import opening_assumptions

    summary = result.summary
    sentences = [] if as_json else opening_assumptions(result)
    show_notes(result.warnings, [text for text in result.assumptions if text not in sentences])
    if as_json:
        click.echo(json.dumps(summary))
        return
    if opening := _OPENINGS.get(result.command):
        sentences[:0] = resolve_name(f"distroute.report.{opening}")(result)
    if sentences:
        click.echo(textwrap.fill(" ".join(sentences), _WIDTH, break_on_hyphens=False) + "\n")
    if table is not None:
        show_table(table)
    names = [name for name in ("status", *result.headline) if name in summary]
    for name in names:
        click.echo(f"{name:<{max(map(len, names))}}  {_format(summary[name])}")


def finish(result: "Result", out: Path | None, *, as_json: bool, table: "pl.DataFrame | None" = None) -> None:
    """Show the summary and where it was saved, then leave with the result's exit code."""
    show_result(result, as_json=as_json, table=table)
    if out:
        page = out / "report.html"
        click.echo(f"wrote {page if page.exists() else out}", err=True)
    click.get_current_context().exit(result.exit_code)


def show_table(table: "pl.DataFrame") -> None:
    cells = (
        ["" if cell is None else _format(cell) for cell in row] for row in table.head(_SHOWN_ROWS).iter_rows()
    )
    rows = [table.columns, *cells]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    click.echo(f"and {len(table) - _SHOWN_ROWS} more\n" if len(table) > _SHOWN_ROWS else "")


def _bar(share: float, width: int = 20) -> str:
    return f"[{'#' * int(width * min(share, 1)):-<{width}}]"


def _format(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_format(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_format, value))
    return f"{value:.8g}" if isinstance(value, float) else str(value)
