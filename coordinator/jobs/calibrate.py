"""`distroute calibrate`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, NamedTuple

import polars as pl

from coordinator.jobs.choice_model import settings_and_choice_model
from coordinator.jobs.evaluate import evaluate
from coordinator.plugins import find_class, ship_code
from coordinator.session import open_session
from distroute.arrays import Floats
from distroute.assignment.fit import NOT_OBSERVED, fit_figures, fit_table, mismatches, poor_fit
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.convert import plain_tables
from distroute.io.observations import Observations
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, stored_settings
from distroute.negotiation.appraisal import inherited_notes, observations_of
from distroute.negotiation.calibration.regression import Sample
from distroute.negotiation.calibration.result import CalibrationResult
from distroute.negotiation.calibration.search import Estimate, Values, estimate
from distroute.negotiation.calibration.settings import calibrated_toml, starting_values
from distroute.negotiation.offers.settings import OF_THE_ROUNDS
from distroute.negotiation.problem import Problem
from distroute.negotiation.reading import read_problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.progress import Progress, silent

_TABLES = ("links", "nodes", "demand", "users", "routes", "turns")
_OF_THE_OFFERS = ("hedge", "budget", "offer_step", "by", "sites", "participation", "placement", "user_tables")


class Trial(NamedTuple):
    modelled: Floats  # for each observation
    total_flow: Floats  # by link, for the whole demand
    converged: bool


def calibrate(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> CalibrationResult:
    """Fit `time_sensitivity`, `demand_factor` and, given times, `capacity_factor` to the observations.

    It takes the settings of `negotiate`, and starts from their values. Each trial is the baseline that
    `negotiate` would find, and runs as one Ray task. What the observations cannot settle keeps its value.

    Returns:
        Each setting with its 95% interval, the names of the `unsettled` ones, the fit before, after and on
        held-out observations, and the tables `fit` and `trials`. `calibrated` holds the settled values as
        keywords for `negotiate`, and saving writes them into `calibrated.toml`.

    Raises:
        InputError: A file or a setting is wrong, the scenario has neither counts nor observed times, or
            these are plainly for another period, in another unit, or of both directions together.
    """
    progress("reading")
    source = open_scenario(scenario, config)
    options, choice_model = settings_and_choice_model(source, config, settings)
    # The trials get the tables without their files, so their faults must come to light here.
    quick = options.model_copy(update={"routes": 1, "route_method": "shortest"})
    problem, tally = read_problem(source, quick, choice_model=choice_model)
    observations = _observations(source, problem, options)
    warnings = [*source.notes, *tally.notes]
    start = starting_values(options, problem.logit_scale, observations)
    trial_settings = _trial_settings(options, settings)

    with open_session(workers, cluster, worthwhile=True) as session:
        if session.workers and options.behaviour != "logit":
            ship_code(trial_settings["behaviour"])
        tables = session.executor.share(_trial_tables(source, observations))
        trials = _Trials(session.executor, tables, trial_settings, progress)
        (before,) = trials.run([start])
        for mismatch in mismatches(observations, before.modelled, before.total_flow):
            if mismatch.is_sure:
                raise InputError(mismatch.message.removesuffix("."))
            warnings.append(mismatch.message)
        sample = Sample(observations.values, observations.is_count)
        found = estimate(sample, start, trials.modelled, options.seed)
        (after,) = trials.run([found.values])

    fit = _fit_fields(observations, before, after, found)
    warnings += [
        f"{name} cannot be settled, and stays at {start[name]:g}: {cause}."
        for name, cause in found.unsettled.items()
    ]
    if "time_sensitivity" not in start:
        cause = "choice_model gives it" if choice_model else "the middle of beta_range is 0"
        warnings.append(f"time_sensitivity is not fitted, since {cause}.")
    warnings += poor_fit(observations, fit, "check the links and the trips where fit.csv is worst")
    if unsolved := sum(not trial.converged for trial in trials.done.values()):
        warnings.append(f"The equilibrium of {unsolved} trials was not found, so the values are rough.")
    warnings += inherited_notes(source, options, warnings)
    fields: dict[str, Any] = {"time_sensitivity": None, "capacity_factor": options.capacity_factor}
    fields |= found.values
    for name, (low, high) in found.intervals.items():
        fields |= {f"{name}_low": low, f"{name}_high": high}
    settled = {name: found.values[name] for name in found.intervals}
    return CalibrationResult(
        status="stalled" if unsolved else "converged",
        converged=not unsolved,
        warnings=tuple(warnings),
        **fields,
        unsettled=tuple(found.unsettled),
        **fit,
        trial_count=len(trials.done),
        trials=trials.table(observations),
        toml=calibrated_toml(stored_settings(source.folder, config)[1], options, settings, settled),
        settings=options,
        dialect=source.dialect,
        sources=(source.folder,),
        report=_render,
    )


def run_trial(values: Values, tables: Mapping[str, Any], settings: Mapping[str, Any]) -> Trial:
    """The baseline at these values: the evaluation of no offers."""
    scenario = Scenario(**tables)
    nothing = {"link_id": scenario.table("links").labels("link_id").head(1), "incentive": [0.0]}
    result = evaluate(scenario, nothing, workers=0, **{**settings, **values})
    assert result.fit is not None
    total_flow = result.link_flows["baseline_total_flow"].to_numpy() * result.demand_used / result.users
    return Trial(result.fit["modelled"].to_numpy(), total_flow, result.converged)


@dataclass
class _Trials:
    executor: Executor
    tables: Any  # shared
    settings: Mapping[str, Any]
    progress: Progress
    done: dict[tuple[tuple[str, float], ...], Trial] = field(default_factory=dict)

    def run(self, wanted: Sequence[Values]) -> list[Trial]:
        new = [values for values in wanted if tuple(values.items()) not in self.done]
        total = len(self.done) + len(new)
        self.progress("calibrating", trials=len(self.done), of=total)
        for values, trial in zip(
            new, self.executor.map(run_trial, new, self.tables, self.settings), strict=True
        ):
            self.done[tuple(values.items())] = trial
            self.progress("calibrating", trials=len(self.done), of=total)
        return [self.done[tuple(values.items())] for values in wanted]

    def modelled(self, wanted: Sequence[Values]) -> list[Floats]:
        return [trial.modelled for trial in self.run(wanted)]

    def table(self, observations: Observations) -> pl.DataFrame:
        rows = []
        for values, trial in self.done.items():
            figures = fit_figures(fit_table(observations, trial.modelled))
            rows.append(dict(values) | {name: value for name, value in figures.items() if value is not None})
        return pl.DataFrame(rows)


def _observations(source: Scenario, problem: Problem, options: NegotiateSettings) -> Observations:
    """A SUMO scenario's own routes serve only where nothing was observed."""
    observations = observations_of(source, problem, options)
    if len(observed := observations.without_own_routes()):
        return observed
    if len(observations):
        source.reading.note(NOT_OBSERVED)
        return observations
    causes = [note for note in source.notes if "count" in note and "not used" in note]
    mend = "add counts.csv with link_id and count, or observed_times.csv"
    raise InputError("\n".join([f"{source.name}: there is nothing to calibrate against; {mend}", *causes]))


def _trial_tables(source: Scenario, observations: Observations) -> dict[str, Any]:
    """The arguments of a `Scenario` that needs no file, since the workers of a cluster may have none."""
    kinds = {name: kind for name, kind in source.table_kinds().items() if name in _TABLES}
    if "users" in kinds:
        kinds.pop("demand", None)
    tables = plain_tables(source, kinds)
    tables["links"] = tables["links"].drop("geometry", "geometry_id", strict=False)
    files = {"dialect": "plain", "period_minutes": observations.period_minutes}
    return tables | observations.frames() | {"files": files}


def _trial_settings(options: NegotiateSettings, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that bear on the baseline. The trial's own `time_sensitivity` takes the place of a scale."""
    unused = {*OF_THE_ROUNDS, *_OF_THE_OFFERS}
    if any(options.beta_range):
        unused |= set(options.alternatives)
    settings = options.model_dump(exclude=unused, exclude_unset=True) | {"user_tables": "none"}
    if options.peak:
        settings["peak"] = options.peak.model_dump(exclude={"demand_hedge"})
    behaviour = find_class("behaviour", given.get("behaviour", options.behaviour))
    settings["behaviour"] = "logit" if options.behaviour == "logit" else behaviour
    return settings | {name: given[name] for name in given.keys() & {"choice_model"}}


def _fit_fields(observations: Observations, before: Trial, after: Trial, found: Estimate) -> dict[str, Any]:
    modelled = {"_before": before.modelled, "": after.modelled}
    if found.held_out_change is not None:
        modelled["_held_out"] = (after.modelled + found.held_out_change).clip(0)
    tables = {suffix: fit_table(observations, values) for suffix, values in modelled.items()}
    fields = {
        name + suffix: value for suffix, table in tables.items() for name, value in fit_figures(table).items()
    }
    fit = tables[""].with_columns(
        pl.Series(f"modelled{suffix}", values) for suffix, values in modelled.items() if suffix
    )
    counts = observations.counts
    return {**fields, "counts_are_observed": counts.is_observed if len(counts.link) else None, "fit": fit}


def _render(result: CalibrationResult) -> str:
    return resolve_name("distroute.report.calibration:render")(result)
