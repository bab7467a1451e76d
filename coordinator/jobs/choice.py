"""Route choice: predict, simulate, estimate, and the experiments."""

from pkgutil import resolve_name
from typing import Any

from coordinator.checkpoints import open_checkpoints
from coordinator.fingerprints import estimate_identity
from coordinator.session import open_executor
from distroute.choice.estimate import estimate, read_estimate
from distroute.choice.experiments.designs import read_designs
from distroute.choice.experiments.trials import run_experiment
from distroute.choice.inputs.model_file import load_choice_settings
from distroute.choice.predict import predict, read_predict
from distroute.choice.result import ChoiceEstimate, ChoiceExperiment, ChoicePrediction, ChoiceSimulation
from distroute.choice.settings import ChoiceSettings, ExperimentSettings
from distroute.choice.simulate import read_simulate, simulate
from distroute.io.results import Result
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.network.graph import Network
from distroute.progress import Progress, silent

WORTH_RAY_SECONDS = 20.0
_TRIALS_WORTH_RAY = 500


def choice_predict(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> ChoicePrediction:
    """Link flows, values and route probabilities under recursive logit, for one pair or the demand.

    Set `beta`, or give as `model` an estimation's result or the folder that it was saved to.

    Returns:
        A `ChoicePrediction`, with `link_flows`, `pairs`, the expected maximum utility as `value`, and for a
        small demand the likeliest `routes`.

    Raises:
        InputError: A file or setting is wrong, or the states would exceed `memory_limit`.
        NoSolutionError: Its `status` is `diverges`, `no_feasible_route` or `infeasible_trips`.
    """
    source = open_scenario(scenario, config)
    options, notes = load_choice_settings(source.folder, config, settings)
    problem = read_predict(source, options)
    with open_executor(workers, cluster, worthwhile=problem.seconds > WORTH_RAY_SECONDS) as executor:
        fields = predict(problem, executor, progress)
    return ChoicePrediction(**_completed(fields, source, options, notes, problem.demand.network))


def choice_simulate(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> ChoiceSimulation:
    """Draw trips from a recursive logit model, set by `beta` or `model`, for one pair or the demand.

    Returns:
        A `ChoiceSimulation`, whose `trips` have a row for each link travelled, as `choice_estimate` reads.

    Raises:
        InputError: A file or setting is wrong, or the trips or states are too many.
        NoSolutionError: Its `status` is `diverges`, `no_feasible_route` or `infeasible_trips`.
    """
    source = open_scenario(scenario, config)
    options, notes = load_choice_settings(source.folder, config, settings)
    problem = read_simulate(source, options)
    with open_executor(workers, cluster, worthwhile=problem.seconds > WORTH_RAY_SECONDS) as executor:
        fields = simulate(problem, executor, progress)
    return ChoiceSimulation(**_completed(fields, source, options, notes, problem.demand.network))


def choice_estimate(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> ChoiceEstimate:
    """Fit the `free` coefficients of a recursive logit model to the scenario's trips, by maximum likelihood.

    Returns:
        A `ChoiceEstimate`, with `estimates`, `std_errors`, `log_likelihood` and the table `coefficients`.
        `converged` is false if the search stopped early. It serves as `model` in the other functions.

    Raises:
        InputError: A file or setting is wrong, or the states would exceed `memory_limit`.
        NoSolutionError: Its `status` is `diverges`, `infeasible_trips` or `not_identified`, and its
            `details` name the trips or the attributes.
    """
    source = open_scenario(scenario, config)
    options, notes = load_choice_settings(source.folder, config, settings)
    problem = read_estimate(source, options)
    checkpoints = open_checkpoints(options, "choice estimate", *estimate_identity(problem))
    with open_executor(workers, cluster, worthwhile=problem.seconds > WORTH_RAY_SECONDS) as executor:
        fields = estimate(problem, executor, checkpoints, progress)
    return ChoiceEstimate(**_completed(fields, source, options, notes, problem.network))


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
    """Rerun a published experiment: draw trips under a constraint, and fit them with and without it.

    Args:
        name: `deadline`, `recharge` or `sioux-falls`.
        network: The Sioux Falls scenario, for the last; the others draw their own graphs.

    Returns:
        A `ChoiceExperiment`, with every fit in `trials` and the averages by setting in `means`.

    Raises:
        InputError: The name, the network or a setting is wrong.
        NoSolutionError: No setting leaves a choice of routes.
    """
    source = None if network is None else open_scenario(network, config)
    folder = source.folder if source else None
    options = load_settings(ExperimentSettings, folder, config, settings)
    designs = read_designs(name, source, options)
    with open_executor(
        workers, cluster, worthwhile=len(designs) * options.trials > _TRIALS_WORTH_RAY
    ) as executor:
        fields = run_experiment(designs, options, executor, progress)
    return ChoiceExperiment(**fields, experiment=name, settings=options, sources=(folder,), report=_render)


def _completed(
    fields: dict[str, Any], source: Scenario, options: ChoiceSettings, notes: list[str], network: Network
) -> dict[str, Any]:
    return fields | {
        "warnings": tuple(dict.fromkeys((*source.notes, *notes, *fields["warnings"]))),
        "dialect": source.dialect,
        "network": network,
        "settings": options,
        "sources": (source.folder, options.model),
        "report": _render,
    }


def _render(result: Result) -> str:
    page = "choice_experiment" if isinstance(result, ChoiceExperiment) else "choice"
    return resolve_name(f"distroute.report.{page}:render")(result)
