"""`distroute simulate`."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from coordinator.session import open_executor
from distroute.errors import InputError
from distroute.io.formats.sumo.files import find_files
from distroute.io.provenance import sumo_source
from distroute.io.results import Result, read_summary
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.progress import Progress, silent
from distroute.simulation.city import city_experiment
from distroute.simulation.generated import generated_experiment
from distroute.simulation.problem import Cars, Experiment
from distroute.simulation.reading import read_flows
from distroute.simulation.result import SimulationResult
from distroute.simulation.route_files import case_files
from distroute.simulation.settings import SimulateSettings
from distroute.simulation.statistics import describe
from distroute.simulation.sumo import Run, run_case, sumo_version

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
    on a network with the same times and capacities.

    Args:
        result: A result of `negotiate`, `compare` or `assign`, or its folder.
        scenario: The input of an `assign` result that was stored without its network.

    Returns:
        `share_saved` with its 95% interval, `static_share_saved` and the other figures, and the tables `runs`
        and `link_flows`. Saving it also writes `sumo/`, with both configurations.

    Raises:
        InputError: The result or a setting is wrong, or SUMO is not installed.
        DistrouteError: SUMO failed; the message has its words.
    """
    options = load_settings(SimulateSettings, None, config, settings)
    progress("reading")
    with _stored(result) as folder:
        version, experiment = sumo_version(), _experiment(folder, scenario, options)
    seeds = [(options.seed + index) % _SUMO_SEEDS for index in range(options.seeds)]
    runs = _run_all(experiment, seeds, workers, cluster, progress)
    figures, files = describe(experiment, runs), dict(experiment.files)
    for case in (0, 1):
        files |= case_files(experiment, seeds[0], case).files
    return SimulationResult(
        **figures | {"warnings": (*experiment.notes, *figures["warnings"])},
        status="simulated",
        measure=experiment.flows.measure,
        model="mesoscopic" if experiment.mesoscopic else "microscopic",
        generated=experiment.generated,
        sumo_version=version,
        seeds=options.seeds,
        demand_share=experiment.demand_share,
        time_unit_seconds=experiment.flows.unit_seconds,
        assumptions=experiment.assumptions,
        network=experiment.flows.network,
        sumo_files=files,
        settings=options,
        sources=result.sources if isinstance(result, Result) else (Path(result),),
        report=_render,
    )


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
    own = folder / ("network" if summary["command"] == "assign" else "scenario")
    if scenario is not None and summary["command"] != "assign":
        raise InputError(f"{folder}: a negotiation holds its own scenario; drop --scenario")
    if scenario is None and not own.is_dir():
        mend = "name its input with --scenario" if summary["command"] == "assign" else "give the whole result"
        raise InputError(f"{folder}: has no folder {own.name}; {mend}")
    source = Scenario(own) if scenario is None else open_scenario(scenario)
    flows = read_flows(folder, summary, source, options.time_unit)
    path = sumo_source(source)
    return city_experiment(flows, find_files(path), options) if path else generated_experiment(flows, options)


def _run_all(
    experiment: Experiment, seeds: list[int], workers: int | None, cluster: str | None, progress: Progress
) -> list[Run]:
    """For each seed, the baseline and then the other case. If they are the same, one run serves both."""
    cases = (0, 1) if experiment.flows.measure else (0,)
    tasks, runs = [(seed, case) for seed in seeds for case in cases], []
    vehicles = sum(item.departures.count if isinstance(item, Cars) else 1 for item in experiment.traffic)
    effort = len(tasks) * vehicles * (1 if experiment.mesoscopic else _MICROSCOPIC_EFFORT)
    with open_executor(workers, cluster, worthwhile=effort > _VEHICLES_WORTH_RAY) as executor:
        progress("simulating", runs=0, of=len(tasks))
        for run in executor.map(run_case, tasks, executor.share(experiment)):
            runs.append(run)
            progress("simulating", runs=len(runs), of=len(tasks))
    return runs if len(cases) == 2 else [run._replace(case=case) for run in runs for case in (0, 1)]


def _render(result: SimulationResult) -> str:
    return resolve_name("distroute.report.simulation:render")(result)
