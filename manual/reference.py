"""A MkDocs hook that writes the two reference pages from the code, each time the site is built."""

import html
import inspect
from collections.abc import Iterator
from typing import Any

import click

import distroute
from coordinator.cli.flags import setting_flags
from coordinator.cli.main import cli
from coordinator.commands import COMMANDS, Command
from coordinator.docstrings import SHARED_ARGUMENTS

_MARK = "<!-- generated here by manual/reference.py -->"
_COMMON = ("--out", "--config", "--workers", "--cluster", "--json", "--table-format", "--report")


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    write = {"reference/command-line.md": command_line, "reference/python.md": python_names}
    if page.file.src_uri not in write:
        return markdown
    return markdown.partition(_MARK)[0] + "\n\n".join(write[page.file.src_uri]())


def command_line() -> Iterator[str]:
    common = [option for option in _options(_click_command("negotiate")) if option.opts[0] in _COMMON]
    yield "## Flags that several commands share"
    yield _table(["flag", "meaning"], [[_flag(option), _help(option)] for option in common])
    first_with: dict[str, str] = {}  # by schema: the command whose section lists its settings
    for name in sorted(COMMANDS, key=lambda name: name != "negotiate"):
        first_with.setdefault(COMMANDS[name].settings or COMMANDS[name].keywords or name, name)
    for name, command in COMMANDS.items():
        yield from _command_section(command, common, first_with[command.settings or command.keywords or name])


def _command_section(command: Command, common: list[click.Option], listed_under: str) -> Iterator[str]:
    found = _click_command(command.name)
    yield f"## `{command.name}`"
    yield html.escape(inspect.cleandoc(found.help or command.help).replace("\b\n", ""), quote=False)
    usage = " ".join(found.collect_usage_pieces(click.Context(found)))
    yield f"```text\ndistroute {command.name} {usage}\n```"
    known = {(option.opts[0], option.help) for option in common}
    shared = [option for option in _options(found) if (option.opts[0], option.help) in known]
    names = {option.name for option in setting_flags(schema)} if (schema := command.keyword_schema) else set()
    settings = [option for option in _options(found) if option.name in names and option not in shared]
    own = [option for option in _options(found) if option not in shared + settings]
    function = command.name.replace(" ", "_")
    yield f"In Python it is [`distroute.{function}`](python.md#distroute.{function})."
    if len(shared) == len(common):
        yield "It takes all the shared flags."
    elif shared:
        yield f"Of the shared flags it takes {', '.join(f'`{option.opts[0]}`' for option in shared)}."
    if own:
        yield _table(["flag", "meaning"], [[_flag(option), _help(option)] for option in own])
    if settings and listed_under != command.name:
        yield f"It also takes the settings of [`{listed_under}`](#{_anchor(listed_under)})."
    elif settings:
        yield f"These settings may also stand in the `[{schema.table}]` table of `scenario.toml`."
        rows = [
            [_flag(option), f"`{str(option.name).replace('__', '.')}`", _help(option)] for option in settings
        ]
        yield _table(["flag", "setting", "meaning"], rows)
    if isinstance(found, click.Group):
        commands = found.list_commands(click.Context(found))
        yield f"COMMAND is one of {', '.join(f'`{name}`' for name in commands)}."


def python_names() -> Iterator[str]:
    yield "## Arguments that several functions share"
    yield _table(["argument", "meaning"], [[f"`{name}`", text] for name, text in SHARED_ARGUMENTS.items()])
    sections: dict[str, list[str]] = {
        "Commands": [],
        "Scenarios, results and sessions": [],
        "Protocols and behaviours": [],
        "Errors": [],
    }
    for name in distroute.__all__:
        sections[_section_of(name)].append(name)
    for title, names in sections.items():
        yield f"## {title}"
        for name in names:
            yield _entry(name)
            if (command := COMMANDS.get(name.replace("_", " "))) and command.keyword_schema:
                link = f"[`distroute {command.name}`](command-line.md#{_anchor(command.name)})"
                yield f"Its further keywords are the settings of {link}."


def _entry(name: str) -> str:
    if not inspect.ismodule(found := getattr(distroute, name)):
        return f"::: distroute.{name}"
    # The package of this name can be called, and the reader wants the function behind it.
    target = f"::: {found._command.__module__}.{name}\n    options: {{ heading: distroute.{name} }}"
    return f"[](){{ #distroute.{name} }}\n\n{target}"


def _section_of(name: str) -> str:
    found = getattr(distroute, name)
    if name.replace("_", " ") in COMMANDS:
        return "Commands"
    if isinstance(found, type) and issubclass(found, Exception):
        return "Errors"
    if inspect.isfunction(found) or found.__module__.startswith("distroute.io"):
        return "Scenarios, results and sessions"
    return "Protocols and behaviours"


def _click_command(name: str) -> click.Command:
    command: Any = cli
    for word in name.split():
        command = command.get_command(click.Context(command), word)
    return command


def _options(command: click.Command) -> list[click.Option]:
    return [option for option in command.params if isinstance(option, click.Option) and not option.hidden]


def _record(option: click.Option) -> tuple[str, str]:
    return option.get_help_record(click.Context(cli)) or ("", "")


def _flag(option: click.Option) -> str:
    # A bar would end the table's cell, and a long list of choices must be able to wrap.
    return f"<code>{html.escape(_record(option)[0]).replace('|', '&#124;<wbr>')}</code>"


def _help(option: click.Option) -> str:
    return html.escape(_record(option)[1], quote=False).replace("|", "&#124;").replace("[", "\\[")


def _anchor(command: str) -> str:
    return command.replace(" ", "-")


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
