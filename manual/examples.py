"""The code blocks of the manual's pages, and how they are run. docs/writing.md describes the markers."""

import contextlib
import io
import re
import shlex
import subprocess
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import click
from click.testing import CliRunner

import distroute
from coordinator.cli.main import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_FENCE = re.compile(
    r"^(?:<!-- (?P<marker>[^\n]*) -->\n)?(?P<ticks>`{3,})(?P<language>\w*)"
    r'(?: title="(?P<file>[^"]+)")?\n(?P<code>.*?)^(?P=ticks)$',
    re.MULTILINE | re.DOTALL,
)


class ExampleError(Exception):
    """An example of the manual failed."""


@dataclass(frozen=True)
class Block:
    language: str
    code: str
    marker: str  # the comment on the line before it
    file: str | None  # the file that the reader is told to save it as
    span: tuple[int, int]  # of the code, in the page's text

    @property
    def is_shell(self) -> bool:
        return self.language in ("sh", "bash", "")

    @property
    def commands(self) -> list[str]:
        lines = self.code.replace("\\\n", " ").splitlines()
        return [line for line in lines if shlex.split(line, comments=True)]


def read_blocks(page: Path) -> list[Block]:
    return [
        Block(found["language"], found["code"], found["marker"] or "", found["file"], found.span("code"))
        for found in _FENCE.finditer(page.read_text(encoding="utf-8"))
    ]


def run_page(page: Path, folder: Path) -> list[tuple[Block, str]]:
    """Run a page from top to bottom in an empty folder. Return its output blocks, with what each should say.

    Jobs stay in this process unless they name their workers.
    """
    (folder / "examples").symlink_to(ROOT / "examples")
    outputs, printed, names = [], "", {"__name__": "__main__"}
    with contextlib.chdir(folder), distroute.session(workers=0):
        for block in read_blocks(page):
            if block.marker.startswith("output"):
                paragraphs = int(block.marker.partition(" ")[2] or 0) or None
                outputs.append((block, "\n\n".join(printed.strip("\n").split("\n\n")[:paragraphs]) + "\n"))
            elif block.marker.startswith("not run: "):
                _parse(block)
            elif block.file:
                Path(block.file).parent.mkdir(parents=True, exist_ok=True)
                Path(block.file).write_text(block.code, encoding="utf-8")
            elif block.is_shell:
                printed = "".join(map(_run_command, block.commands))
            elif block.language == "python":
                with contextlib.redirect_stdout(io.StringIO()) as stream:
                    exec(compile(block.code, page.name, "exec"), names)
                printed = stream.getvalue()
            else:
                _parse(block)
    return outputs


def _run_command(line: str) -> str:
    program, *words = shlex.split(line, comments=True)
    if program == "distroute":
        ended = CliRunner().invoke(cli, words, catch_exceptions=False)
        code, stdout, stderr = ended.exit_code, ended.stdout, ended.stderr
    elif program in ("cat", "cp", "head", "ls", "mkdir"):
        done = subprocess.run([program, *words], capture_output=True, text=True, check=False)
        code, stdout, stderr = done.returncode, done.stdout, done.stderr
    else:
        raise ExampleError(f"{line}\nis not among the programs that are run; mark its block `not run`")
    if code:
        raise ExampleError(f"{line}\nended with {code}:\n{stderr}")
    return stdout


def _parse(block: Block) -> None:
    if block.language == "python":
        compile(block.code, "example", "exec")
    elif block.language == "toml":
        tomllib.loads(block.code)
    elif block.is_shell:
        for words in _arguments_of_distroute(block):
            try:
                _parse_arguments(words)
            except click.ClickException as error:
                raise ExampleError(f"distroute {shlex.join(words)}\n{error.format_message()}") from None


def _arguments_of_distroute(block: Block) -> Iterator[list[str]]:
    """Also where another program, such as `docker compose exec`, starts it."""
    for line in block.commands:
        words = shlex.split(line, comments=True)
        if "distroute" in words[:-1]:
            yield words[words.index("distroute") + 1 :]


def _parse_arguments(words: list[str]) -> None:
    command: click.Command | None = cli
    while isinstance(command, click.Group):
        command, words = command.get_command(click.Context(command), words[0]), words[1:]
    if command is None:
        raise click.UsageError("no such command")
    command.make_context(command.name, words)
