"""`distroute sweep COMMAND`: the command's own flags, and `--vary`."""

import math
import re
import tomllib
from pathlib import Path
from typing import Any

import click

from coordinator.cli.display import finish, live_progress, show_table
from coordinator.cli.failures import expect_checkpoints
from coordinator.cli.flags import given_settings, setting_flags
from coordinator.cli.run import CLUSTER, CONFIG, JSON, OUT, REPORT, TABLE_FORMAT, WORKERS
from coordinator.commands import COMMANDS, GROUPS, SWEEPABLE, Command
from distroute.errors import InputError

_OPTIONS = [
    click.Option(
        ["--vary"],
        multiple=True,
        required=True,
        metavar="KEY=V1,V2",
        help="A setting and its values; repeat for a grid. Write a list as [1,2]. Vary seed for means.",
    ),
    click.Option(["--plot"], multiple=True, metavar="FIGURE", help="Draw this in place of the main figures."),
    click.Option(["--resume/--no-resume"], default=True, help="Keep the points that are done (the default)."),
    click.Option(
        ["--checkpoint"], type=Path, metavar="DIR", help="Folder for checkpoints; by default OUT.checkpoint."
    ),
]
_SHOWN_FIGURES = 4


class _Commands(click.Group):
    def __init__(self, prefix: str, **options: Any):
        super().__init__(**options)
        self.prefix = prefix

    def list_commands(self, ctx: click.Context) -> list[str]:
        names = (name.removeprefix(self.prefix) for name in SWEEPABLE if name.startswith(self.prefix))
        return list(dict.fromkeys(name.split()[0] for name in names))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = self.prefix + cmd_name
        if name in GROUPS:
            return _Commands(f"{name} ", name=cmd_name, help=GROUPS[name])
        if name in COMMANDS and name not in SWEEPABLE:
            raise InputError(f"{name} cannot be swept; give one of {', '.join(SWEEPABLE)}")
        return _sweep_of(SWEEPABLE[name]) if name in SWEEPABLE else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [(name, job.help) for name, job in SWEEPABLE.items() if name.startswith(self.prefix)]
        with formatter.section("Commands"):
            formatter.write_dl([(name.removeprefix(self.prefix), text) for name, text in rows])


command = _Commands(
    "",
    name="sweep",
    help="Run a command over a grid of settings.",
    subcommand_metavar="COMMAND SCENARIO --vary KEY=V1,V2 ...",
)


def _sweep_of(job: Command) -> click.Command:
    own = {option.name for option in _OPTIONS}
    flags = [flag for flag in setting_flags(job.schema) if flag.name not in own]

    def run(
        out: Path | None, as_json: bool, table_format: str, report: bool, vary: tuple[str, ...], **given: Any
    ) -> None:
        from coordinator.sweep_journal import discard_journal
        from distroute.io.results import check_destination

        settings = given_settings({str(flag.name): given.pop(str(flag.name)) for flag in flags})
        if out:
            check_destination(out, (Path(given["scenario"]),) if job.takes_scenario else ())
            given["checkpoint"] = given["checkpoint"] or Path(f"{out.resolve()}.checkpoint")
        expect_checkpoints(given["checkpoint"])
        with live_progress() as progress:
            from coordinator.jobs.sweep import sweep

            result = sweep(job.name, vary=parse_vary(vary), reuse=out, progress=progress, **given, **settings)
            if out:
                progress("writing")
                result.save(out, table_format=table_format, report=report)
                discard_journal(given["checkpoint"])
        if not as_json and result.means is not None:
            from distroute.sweeps.means import shown_means

            show_table(shown_means(result.means, result.keys, result.plotted[:_SHOWN_FIGURES]))
        elif not as_json:
            show_table(result.points.select(*result.keys, "status", *result.plotted[:_SHOWN_FIGURES]))
        finish(result, out, as_json=as_json)

    scenario = [click.Argument(["scenario"])] if job.takes_scenario else []
    params = [*scenario, *_OPTIONS, OUT, CONFIG, WORKERS, CLUSTER, JSON, TABLE_FORMAT, REPORT, *flags]
    text = f"Run `{job.name}` over a grid of settings. Its own flags fix a setting at every point."
    return click.Command(job.name.split()[-1], params=params, callback=run, help=text)


def parse_vary(texts: tuple[str, ...]) -> dict[str, list[Any]]:
    vary: dict[str, list[Any]] = {}
    for text in texts:
        key, equals, values = (part.strip() for part in text.partition("="))
        words = _split(values)
        if not (key and equals and all(words)):
            raise InputError(f"--vary {text}: write it as KEY=V1,V2")
        if key in vary:
            raise InputError(f"--vary {key} is given twice; list all its values in one")
        vary[key] = [_value(text, word) for word in words]
    return vary


def _split(text: str) -> list[str]:
    """Cut at the commas outside brackets."""
    words, depth = [""], 0
    for character in text:
        depth += (character in "[{") - (character in "]}")
        if character == "," and not depth:
            words.append("")
        else:
            words[-1] += character
    return [word.strip() for word in words]


def _value(text: str, word: str) -> Any:
    if word.startswith(("[", "{", '"', "'")) or word in ("true", "false"):
        try:
            return tomllib.loads(f"value = {word}")["value"]
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"--vary {text}: {word} is not a TOML value: {error}") from None
    if re.fullmatch(r"[+-]?[0-9]+", word):
        return int(word) if word.lstrip("+-") == str(abs(int(word))) else word  # 007 is an id
    try:
        return float(word) if math.isfinite(float(word)) else word
    except ValueError:
        return word
