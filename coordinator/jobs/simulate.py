"""`distroute simulate`."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from coordinator.session import open_executor
from distroute.errors import InputError
from distroute.io.diagnostics import NO_TIME_UNIT
from distroute.io.formats.sumo.files import find_files
from distroute.io.offer_frames import refuse_edited_offers
from distroute.io.provenance import sumo_source
from distroute.io.results import Result, notes_of, read_summary
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.progress import Progress, silent
from distroute.simulation.city import city_experiment
from distroute.simulation.generated import generated_experiment
from distroute.simulation.problem import FIXED_ROUTES, FIXED_TRIPS, OWN_ROUTES, REROUTED, Cars, Experiment
from distroute.simulation.reading import read_flows
from distroute.simulation.result import SimulationResult
from distroute.simulation.route_files import case_files
from distroute.simulation.settings import SimulateSettings
from distroute.simulation.statistics import describe
from distroute.simulation.sumo import Run, find_sumo, require_one_version, try_case

_VEHICLES_WORTH_RAY = 50_000  # over all mesoscopic runs: some seconds of work
_MICROSCOPIC_EFFORT = 50  # a vehicle, against the mesoscopic model
_SUMO_SEEDS = 2**31


def simulate(
    result: Result | str | PathLike[str],
    *,
    scenario: ScenarioLike | None = None,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> SimulationResult:
    """Run SUMO with and without a result's offers, and see whether the saving holds.

    A result of a SUMO scenario runs on that scenario's own files. Any other runs in SUMO's mesoscopic model,
    on a network with the same times and capacities. Vehicles of a peak also leave in the slots that their
    users choose, and their schedule delay counts.

    Args:
        result: A result of `negotiate`, `compare` or `assign`, or its folder.
        scenario: The input of an `assign` result that was stored without its network.

    Returns:
        `share_saved` with its 95% interval, `static_share_saved` and the other figures, and the tables `runs`
        and `link_flows`. Saving it also writes `sumo/`, with both configurations.

    Raises:
        InputError: The result or a setting is wrong, or SUMO is missing, older than 1.22 or not the same
            on all workers.
        DistrouteError: SUMO failed, stopped early or could not write all its output.
    """
    options = load_settings(SimulateSettings, None, config, settings)
    progress("reading")
    with _stored(result) as folder:
        sumo = find_sumo()
        experiment = _experiment(folder, scenario, options)
    count = options.seeds or (5 if experiment.mesoscopic else 3)
    seeds = [(options.seed + index) % _SUMO_SEEDS for index in range(count)]
    cases = (0, 1) if experiment.flows.measure else (0, 0)  # with nothing to compare, one run serves both
    tasks = list(dict.fromkeys((seed, case) for seed in seeds for case in cases))
    tasks += [(seeds[0], OWN_ROUTES)] * (options.own_routes and not experiment.generated)
    outcomes = _run_all(experiment, tasks, workers, cluster, progress)
    done = {(run.seed, run.case): run for run in outcomes if isinstance(run, Run)}
    runs = [done[seed, run]._replace(case=case) for seed in seeds for case, run in enumerate(cases)]
    figures, files = describe(experiment, runs, done.get((seeds[0], OWN_ROUTES))), dict(experiment.files)
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    figures["warnings"] = (*sumo.notes, *experiment.notes, *figures["warnings"], *failures)
    for case in (0, 1):
        files |= case_files(experiment, seeds[0], case).files
    return SimulationResult(
        **figures,
        status="simulated",
        measure=experiment.flows.measure,
        model="mesoscopic" if experiment.mesoscopic else "microscopic",
        generated=experiment.generated,
        sumo_version=runs[0].sumo_version,
        seeds=count,
        demand_share=experiment.demand_share,
        time_unit_seconds=experiment.flows.unit_seconds,
        assumptions=_assumptions(experiment, runs),
        network=experiment.flows.network,
        sumo_files=files,
        settings=options,
        sources=result.sources if isinstance(result, Result) else (Path(result),),
        report=_render,
    )


def _assumptions(experiment: Experiment, runs: list[Run]) -> tuple[str, ...]:
    assumptions = experiment.assumptions
    if any(run.rerouted for run in runs):
        assumptions = tuple(REROUTED if text in (FIXED_ROUTES, FIXED_TRIPS) else text for text in assumptions)
    if (leaving := 1 - experiment.flows.staying) > 0:
        assumptions += (f"The {leaving:.0%} of the users who left during the negotiation do not travel.",)
    return assumptions


@contextmanager
def _stored(result: Result | str | PathLike[str]) -> Iterator[Path]:
    if not isinstance(result, Result):
        yield Path(result)
        return
    with tempfile.TemporaryDirectory(prefix="distroute-") as folder:
        yield result.save(Path(folder) / "result", table_format="parquet", report=False)


def _experiment(folder: Path, scenario: ScenarioLike | None, options: SimulateSettings) -> Experiment:
    if read_summary(folder, "negotiate", "assign", "compare")["command"] == "compare":
        folder = folder / "negotiation"
    summary = read_summary(folder, "negotiate", "assign")
    refuse_edited_offers(folder)
    own = folder / ("network" if summary["command"] == "assign" else "scenario")
    if scenario is not None and summary["command"] != "assign":
        raise InputError(f"{folder}: a negotiation holds its own scenario; drop --scenario")
    if scenario is None and not own.is_dir():
        mend = "name its input with --scenario" if summary["command"] == "assign" else "give the whole result"
        raise InputError(f"{folder}: has no folder {own.name}; {mend}")
    source = Scenario(own) if scenario is None else open_scenario(scenario)
    travellers = None
    if summary.get("settings", {}).get("peak"):
        for name in sorted({"period", "time_unit"} & options.model_fields_set):
            if getattr(options, name) not in (None, 3600, summary["settings"]["time_unit"]):
                raise InputError(f"{folder}: a peak has its own clock and hourly capacities; drop {name}")
        travellers = resolve_name("coordinator.jobs.peak_travellers:stored_travellers")(
            folder
        )  # slow to load
    flows = read_flows(folder, summary, source, options.time_unit, travellers)
    path = sumo_source(source)
    if path is None:
        experiment = generated_experiment(flows, options)
    else:
        experiment = city_experiment(flows, find_files(path, source.reading), options)
    # The result's doubts about its input hold here too. Only a unit of time can be settled afterwards.
    notes = [*notes_of(summary), *(note for note in source.notes if note.startswith(NO_TIME_UNIT))]
    notes = [note for note in notes if not (options.time_unit and note.startswith(NO_TIME_UNIT))]
    return replace(experiment, notes=(*notes, *experiment.notes))


def _run_all(
    experiment: Experiment,
    tasks: list[tuple[int, int]],
    workers: int | None,
    cluster: str | None,
    progress: Progress,
) -> list[Run | str]:
    vehicles = sum(item.departures.number if isinstance(item, Cars) else 1 for item in experiment.traffic)
    effort, runs = len(tasks) * vehicles * (1 if experiment.mesoscopic else _MICROSCOPIC_EFFORT), []
    with open_executor(workers, cluster, worthwhile=effort > _VEHICLES_WORTH_RAY) as executor:
        progress("simulating", runs=0, of=len(tasks))
        for run in executor.map(try_case, tasks, executor.share(experiment)):
            runs.append(run)
            if isinstance(run, Run) and isinstance(runs[0], Run):
                require_one_version(runs[0], run)
            progress("simulating", runs=len(runs), of=len(tasks))
    return runs


def _render(result: SimulationResult) -> str:
    return resolve_name("distroute.report.simulation:render")(result)
