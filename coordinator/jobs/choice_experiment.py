"""The route choice experiments."""

from typing import Any

from coordinator.session import open_executor
from distroute.choice.experiments.designs import read_designs
from distroute.choice.experiments.trials import run_experiment
from distroute.choice.result import ChoiceExperiment
from distroute.choice.settings import ExperimentSettings
from distroute.io.scenario import ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.progress import Progress, silent

_TRIALS_WORTH_RAY = 500


def choice_experiment(
    name: str,
    network: ScenarioLike | None = None,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> ChoiceExperiment:
    """Run `deadline`, `recharge`, or `sioux-falls`, which needs that network."""
    source = None if network is None else open_scenario(network, config)
    folder = source.folder if source else None
    options = load_settings(ExperimentSettings, folder, config, settings)
    designs = read_designs(name, source, options)
    with open_executor(
        workers, cluster, worthwhile=len(designs) * options.trials > _TRIALS_WORTH_RAY
    ) as executor:
        fields = run_experiment(designs, options, executor, progress)
    return ChoiceExperiment(**fields, experiment=name, settings=options, sources=(folder,), report=_render)


def _render(result: ChoiceExperiment) -> str:
    from distroute.report.choice_experiment import render

    return render(result)
