"""`sweep`: any solver's command over a grid of settings."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

from coordinator.commands import SWEEPABLE, Command
from coordinator.jobs.protocol_settings import without_rivals_options
from coordinator.session import lazy_session, session
from coordinator.sweep_journal import FinishedPoints, point_key, scenario_key
from distroute.errors import DistrouteError, InputError, NoSolutionError
from distroute.io.results import plain
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, ResumableSettings, load_settings, stored_settings
from distroute.progress import Progress, silent
from distroute.sweeps.grid import Grid, check_names, make_grid, with_point
from distroute.sweeps.means import SEED, mean_table
from distroute.sweeps.result import (
    FAILED,
    PointOutcome,
    SweepResult,
    SweepSettings,
    figure_column,
    outcome_of,
    point_table,
)
from distroute.sweeps.rounds import TRUE_OBJECTIVE, round_table


def sweep(
    command: str,
    scenario: ScenarioLike | None = None,
    *,
    vary: Mapping[str, Iterable[Any]],
    plot: Sequence[str] = (),
    checkpoint: str | PathLike[str] | None = None,
    reuse: str | PathLike[str] | None = None,
    resume: bool = True,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> SweepResult:
    """Run `command` at every combination of the values in `vary`, with `settings` fixed.

    A point that fails is recorded and the rest go on. A finished point is not run again unless its inputs
    have changed. Varying the `budget` of `negotiate` also draws the saving against the spending.
    Varying its `protocol` or its `seed` draws the true J against rounds, bytes and simulated time.

    Args:
        command: A command that takes settings, such as `"negotiate"` or `"capacity solve"`.
        vary: The values of each varied setting. A nested one is named as `"radio.loss"`.
        plot: The figures to draw; by default the command's main ones that change.
        checkpoint: A folder that keeps each point as it finishes.
        reuse: The folder of a saved sweep, whose points are taken over.
        resume: With False, every point is computed anew.
        **settings: The command's other settings.

    Returns:
        The table `points`, with each point's settings, status and figures, and the counts `solved`,
        `unsolvable`, `failed` and `reused`. If `seed` is varied, `means` has the figures' means with 95%
        intervals. For negotiations, `rounds` has the rounds of every point.

    Raises:
        InputError: The command cannot be swept, or a setting is unknown. If every point fails, the first
            one's error is raised.
    """
    job = _command(command, scenario)
    grid = make_grid(job.schema, vary, settings)
    check_names(job.schema, settings)
    source = None if scenario is None else open_scenario(scenario, config)
    settings = _with_true_objective(job, grid, source, config, settings)
    finished = FinishedPoints(
        Path(checkpoint) if checkpoint else None, Path(reuse) if reuse else None, resume
    )
    runner = _Runner(job, source, config, workers, finished, resume, scenario_key(job.name, source))
    points, outcomes = grid.points(), []
    # A cluster that cannot be joined is the sweep's fault and not a point's, so that is found out first.
    with session(workers, cluster) if cluster else lazy_session(workers, None):
        for number, point in enumerate(points, 1):
            progress("sweeping", point=number, of=len(points))
            given = without_rivals_options(with_point(settings, point), grid.axes.get("protocol", ()))
            outcomes.append(runner.run(given, _within(progress, number, len(points))))
    if len(runner.errors) == len(points):
        raise runner.errors[0]
    return _result(runner, grid, outcomes, settings, [plot] if isinstance(plot, str) else plot)


def _command(name: str, scenario: ScenarioLike | None) -> Command:
    job = SWEEPABLE.get(str(name).replace("_", " "))
    if job is None:
        raise InputError(f"{name!r} cannot be swept; give one of {', '.join(SWEEPABLE)}")
    if job.takes_scenario != (scenario is not None):
        raise InputError(f"{job.name} takes {'a' if job.takes_scenario else 'no'} scenario")
    return job


def _with_true_objective(
    job: Command, grid: Grid, source: Scenario | None, config: ConfigPath, settings: dict[str, Any]
) -> dict[str, Any]:
    """It costs an equilibrium a round, so it is on by default only where protocols or seeds are compared."""
    if TRUE_OBJECTIVE not in job.schema.model_fields or not grid.axes.keys() & {"protocol", SEED}:
        return settings
    stored = stored_settings(source.folder if source else None, config)[1].get(job.schema.table)
    is_set = TRUE_OBJECTIVE in (*settings, *grid.axes, *(stored if isinstance(stored, dict) else ()))
    return settings if is_set else settings | {TRUE_OBJECTIVE: True}


def _within(progress: Progress, number: int, count: int) -> Progress:
    return lambda stage, **figures: progress(f"point {number}/{count}: {stage}", **figures)


@dataclass
class _Runner:
    job: Command
    source: Scenario | None
    config: ConfigPath
    workers: int | None
    finished: FinishedPoints
    resume: bool
    scenario: str  # its fingerprint
    records: dict[str, PointOutcome] = field(default_factory=dict)
    errors: list[Exception] = field(default_factory=list)
    reused: int = 0

    @property
    def folder(self) -> Path | None:
        return self.source.folder if self.source else None

    def run(self, settings: dict[str, Any], progress: Progress) -> PointOutcome:
        """A failed point is never filed, so the next run tries it again."""
        start = time.perf_counter()
        try:
            options = load_settings(self.job.schema, self.folder, self.config, settings)
            key = point_key(self.scenario, options, self.folder, settings)
            if key in self.finished.outcomes:
                self.reused += 1
            else:
                self.finished.add(key, self._solve(settings | self._keeping(key), progress))
        except Exception as error:
            self.errors.append(error)
            message = str(error) if isinstance(error, DistrouteError) else f"{type(error).__name__}: {error}"
            return PointOutcome(FAILED, wall_seconds=time.perf_counter() - start, message=message)
        self.records[key] = self.finished.outcomes[key]
        return self.records[key]

    def _solve(self, settings: dict[str, Any], progress: Progress) -> PointOutcome:
        inputs, start = [self.source] if self.source else [], time.perf_counter()
        try:
            result = self.job.function(
                *inputs, config=self.config, workers=self.workers, progress=progress, **settings
            )
        except NoSolutionError as error:
            return PointOutcome(error.status, wall_seconds=time.perf_counter() - start, message=str(error))
        return outcome_of(result, time.perf_counter() - start)

    def _keeping(self, key: str) -> dict[str, Any]:
        if not issubclass(self.job.schema, ResumableSettings):
            return {}
        folder = self.finished.point_folder(key)
        started = bool(self.resume and folder and any(folder.glob("checkpoint-*")))
        return {"checkpoint": folder, "resume": started}


def _result(
    runner: _Runner, grid: Grid, outcomes: list[PointOutcome], fixed: dict[str, Any], plot: Sequence[str]
) -> SweepResult:
    keys, table = list(grid.axes), point_table(plain(grid.points()), outcomes)
    headline = dict.fromkeys(figure_column(name, keys) for outcome in outcomes for name in outcome.headline)
    numeric = [name for name, kind in table.schema.items() if kind.is_numeric() and name not in keys]
    counts = Counter(warning for outcome in outcomes for warning in set(outcome.warnings))
    warnings = [f"{text} ({count} of {len(outcomes)} points)" for text, count in sorted(counts.items())]
    for name in plot:
        if name not in numeric:
            nearest = get_close_matches(name, numeric, n=1, cutoff=0)[0]
            warnings.append(f"there is no figure {name!r} to plot; did you mean {nearest!r}?")
    failed, solved = len(runner.errors), sum(outcome.converged is not None for outcome in outcomes)
    if failed:
        first = next(outcome.message for outcome in outcomes if outcome.status == FAILED)
        warnings.append(f"{failed} of {len(outcomes)} points failed, the first with: {first}")
    if stopped := sum(outcome.converged is False for outcome in outcomes):
        warnings.append(f"{stopped} of {len(outcomes)} points stopped before their tolerance")
    main = [name for name in headline if name in numeric]
    changing = [name for name in main if table[name].drop_nulls().n_unique() > 1]
    # A setting that results do not record may be a secret, as `privacy_seed` is.
    fields = runner.job.schema.model_fields
    fixed = {name: value for name, value in fixed.items() if not (name in fields and fields[name].exclude)}
    return SweepResult(
        status="complete" if not stopped and not failed else "partial",
        converged=not stopped,
        swept_command=runner.job.name,
        keys=tuple(keys),
        plotted=tuple(name for name in plot or changing or main if name in numeric),
        point_count=len(outcomes),
        solved=solved,
        unsolvable=len(outcomes) - solved - failed,
        failed=failed,
        reused=runner.reused,
        points=table,
        means=mean_table(table, keys) if SEED in keys else None,
        rounds=round_table(table.select(keys), [outcome.rounds for outcome in outcomes]),
        records=runner.records,
        warnings=tuple(warnings),
        assumptions=tuple(text for outcome in outcomes for text in outcome.assumptions),
        settings=SweepSettings(command=runner.job.name, vary=plain(grid.axes), fixed=plain(fixed)),
        sources=(runner.folder,),
        report=_render,
        write_pictures=_write_pictures,
    )


def _render(result: SweepResult) -> str:
    from distroute.report.sweep import render

    return render(result)


def _write_pictures(result: SweepResult, folder: Path) -> None:
    from distroute.report.sweep import write_pictures

    write_pictures(result, folder)
