"""The `check` command."""

from pathlib import Path
from typing import Any

from coordinator.commands import COMMANDS
from coordinator.jobs.check_models import apply_model_rules
from distroute.errors import InputError
from distroute.io.check import CheckResult, column_frame, inspect_scenario, problem_frame
from distroute.io.diagnostics import InputProblem
from distroute.io.file_settings import named_demands
from distroute.io.scenario import ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, settings_from, stored_settings, unknown_tables


def check(scenario: ScenarioLike, *, config: ConfigPath = None, **files: Any) -> CheckResult:
    """Say how a scenario is understood, and gather its problems instead of stopping at the first.

    Once the tables are sound, the rules of each model that has settings or tables there are applied too.

    Args:
        scenario: A folder, a `Scenario`, or anything else that a command takes.
        config: A settings file, in place of the folder's scenario.toml.
        **files: Settings of the `[files]` table, such as `length_unit="km"`.

    Returns:
        A `CheckResult` with the `problems`, the account of all `columns`, the `facts` and `warnings` of
        the reading, the dialect and units, and counts of nodes, links, zones and trips.

    Raises:
        InputError: The scenario does not exist, or its settings file or `[files]` table cannot be read.
    """
    source = open_scenario(scenario, config, **files)
    if source is scenario:  # tables that were read before would not tell their problems again
        source = source.reopened({})
    problems: list[InputProblem] = []
    source.reading.problems = problems
    path, stored = stored_settings(source.folder, config)
    if path:
        problems += _setting_problems(path, stored)
    kinds = source.table_kinds(named_demands(stored))
    # A small pricing problem is written in its settings, and `capacity build` makes its own links.
    inline = "links" not in kinds and bool({"price", "capacity_build"} & set(stored))
    if inline:
        source.reading.fact("there is no links table")
    figures: dict[str, Any] = {"rows": {}} if inline else inspect_scenario(source, kinds)
    if not problems:
        figures["models"], found = apply_model_rules(source, config, stored, kinds)
        problems += found
    return CheckResult(
        status="problems" if problems else "ok",
        problems=problem_frame(problems),
        columns=column_frame(source),
        facts=tuple(source.reading.facts),
        warnings=tuple(source.notes),
        settings=source.reading.options,
        sources=(source.folder,),
        report=_render,
        **figures,
    )


def _setting_problems(path: Path, stored: dict[str, Any]) -> list[InputProblem]:
    problems = [InputProblem(None, None, None, fault) for fault in unknown_tables(path, stored)]
    schemas = {schema.table: schema for command in COMMANDS.values() if (schema := command.schema)}
    for name in stored:
        if name in schemas:
            try:
                settings_from(schemas[name], path, stored, {})
            except InputError as error:
                # What the file lacks may yet come as a flag.
                faults = [line for line in str(error).splitlines() if line.startswith(path.name)]
                problems += [InputProblem(None, None, None, fault) for fault in faults]
    return problems


def _render(result: CheckResult) -> str:
    from distroute.report.files import render_check

    return render_check(result)
