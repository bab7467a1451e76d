"""`choice estimate`: from a scenario's trips to coefficients with their errors."""

from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from distroute.arrays import Floats
from distroute.checkpoint import Checkpoints, Journal
from distroute.choice.estimation.cross_validation import cross_validate, held_out_count, summarise
from distroute.choice.estimation.maximiser import Fit, Limits
from distroute.choice.estimation.stages import (
    FULL,
    UNCONSTRAINED,
    EstimateProblem,
    Estimation,
    Fits,
    fit_stages,
    improvement,
    plan_stages,
)
from distroute.choice.inputs.attributes import Attributes, nonzero_median
from distroute.choice.inputs.model_file import fitted_model
from distroute.choice.inputs.trips import check_trips, read_trips
from distroute.choice.problem import link_flows
from distroute.choice.reading import read_model
from distroute.choice.settings import SCALE_PREFIX, ChoiceSettings
from distroute.choice.solvers.plan import Solver
from distroute.errors import InputError
from distroute.executor import Executor
from distroute.io.network_frames import link_frame
from distroute.io.scenario import Scenario
from distroute.progress import Progress

_Z95 = float(ndtri(0.975))


def read_estimate(scenario: Scenario, options: ChoiceSettings) -> EstimateProblem:
    free = list(dict.fromkeys(options.coefficients if options.free is None else options.free))
    unset = [name for name in free if name not in options.coefficients]
    beta = {name: 0.0 for name in unset if not name.startswith(SCALE_PREFIX)}
    omega = {name.removeprefix(SCALE_PREFIX): 0.0 for name in unset if name not in beta}
    attributes = Attributes(scenario, origins=options.first_link == "chosen")
    for name in [*beta, *omega]:
        attributes.is_turn(name, "free")
    options = options.model_copy(update={"beta": options.beta | beta, "omega": options.omega | omega})
    if not options.beta:
        raise InputError("nothing to estimate; name the attributes, such as --free time,link_count")
    network, model = attributes.network, read_model(attributes, options)
    checked = check_trips(read_trips(scenario.table("trips"), network, model), network, model)
    notes = attributes.notes + checked.require_feasible(drop=options.drop_infeasible)
    if options.cross_validate:
        held_out_count(len(checked.feasible), options.holdout)
    memory = options.memory_limit * 1e9
    estimation = Estimation(
        checked.journeys,
        plan_stages(model, checked.journeys, memory, fitting=bool(free), compare=options.compare),
        np.array(list(options.coefficients.values())),
        np.flatnonzero(np.isin(model.names, free)),
        np.flatnonzero(np.isin(model.names, unset)),
        Limits(options.tolerance, options.max_iterations),
    )
    of_links = [name for name in options.beta if not attributes.is_turn(name, "beta")]
    medians = {name: nonzero_median(attributes.of_links(name, "beta")) for name in of_links}
    return EstimateProblem(network, options, checked, estimation, notes, medians)


def estimate(
    problem: EstimateProblem, executor: Executor, checkpoints: Checkpoints, progress: Progress
) -> dict[str, Any]:
    """The fields of a `ChoiceEstimate`."""
    estimation, options, checked = problem.estimation, problem.options, problem.checked
    journal, names = Journal(checkpoints), estimation.model.names
    fits = fit_stages(estimation, executor, journal, progress)
    fit, count, free = fits.by_stage[FULL], len(estimation.trips), len(estimation.free)
    splits = None
    if options.cross_validate:
        splits = cross_validate(problem, fits, executor, journal, progress)
    comparable = options.compare and _comparison_status(fits) == "converged"
    other = fits.by_stage.get(UNCONSTRAINED) if comparable else None
    trip_ids = checked.trips.ids.filter(pl.Series(checked.feasible))
    return _figures(fit, names) | {
        "converged": fit.converged,
        "warnings": (*problem.notes, *_warnings(fits, options, splits)),
        "method": estimation.plans[FULL].method,
        "rounded_costs": sum(resource.rounded for resource in estimation.model.resources),
        "n_trips": count,
        "link_medians": problem.link_medians,
        "dropped_trips": len(checked.reasons),
        "log_likelihood_at_start": fits.at_start.value,
        "gradient": dict(zip(names, fit.at.gradient.tolist(), strict=True)),
        "aic": 2 * free - 2 * fit.at.value,
        "bic": free * float(np.log(count)) - 2 * fit.at.value,
        "iterations": len(fit.history) - 1,
        "decrement": fit.decrement,
        "unconstrained": _comparison(fits, names) if options.compare else None,
        "improvement": improvement(fit.at.value, other.at.value) if other else None,
        "cross_validation": None if splits is None else summarise(splits),
        "coefficients": _coefficient_table(fit, names),
        "covariance": _covariance_table(fit, names),
        "trip_likelihoods": pl.DataFrame({"trip_id": trip_ids, "log_likelihood": fit.at.by_trip}),
        "history": pl.DataFrame({"iteration": range(len(fit.history)), "log_likelihood": fit.history}),
        "splits": splits,
        "infeasible_trips": checked.faults if checked.reasons else None,
        "link_flows": _flow_table(problem, fit, executor),
        "model": fitted_model(options, fit.coefficients),
    }


def _errors(fit: Fit, *, robust: bool) -> Floats:
    """By coefficient; NaN for a fixed one."""
    errors = np.full(len(fit.coefficients), np.nan)
    errors[fit.free] = np.sqrt(np.abs(np.diag(fit.covariance(robust=robust))))
    return errors


def _figures(fit: Fit, names: tuple[str, ...]) -> dict[str, Any]:
    def by_name(values: Floats) -> dict[str, float]:
        return {names[j]: float(values[j]) for j in fit.free}

    return {
        "status": fit.status if len(fit.free) else "evaluated",
        "log_likelihood": fit.at.value,
        "mean_log_likelihood": fit.at.value / len(fit.at.by_trip),
        "estimates": by_name(fit.coefficients),
        "std_errors": by_name(_errors(fit, robust=False)),
        "robust_std_errors": by_name(_errors(fit, robust=True)),
    }


def _comparison(fits: Fits, names: tuple[str, ...]) -> dict[str, Any] | None:
    if UNCONSTRAINED in fits.failures:
        return {"status": fits.failures[UNCONSTRAINED].status}
    return _figures(fits.by_stage[UNCONSTRAINED], names) if UNCONSTRAINED in fits.by_stage else None


def _warnings(fits: Fits, options: ChoiceSettings, splits: pl.DataFrame | None) -> list[str]:
    warnings = []
    other = _comparison_status(fits) if options.compare else "converged"
    if other != "converged":
        warnings.append(f"the model without constraints has no estimate to compare with ({other})")
    if splits is not None and (failed := int((splits["status"] != "converged").sum())):
        warnings.append(f"{failed} of {len(splits)} splits did not converge; splits.csv gives their status")
    return warnings


def _comparison_status(fits: Fits) -> str:
    solution = fits.failures.get(UNCONSTRAINED) or fits.by_stage.get(UNCONSTRAINED)
    return solution.status if solution else "converged"


def _coefficient_table(fit: Fit, names: tuple[str, ...]) -> pl.DataFrame:
    value = fit.coefficients
    columns = {"name": names, "free": np.isin(np.arange(len(names)), fit.free), "estimate": value}
    for prefix in ("", "robust_"):
        error = _errors(fit, robust=bool(prefix))
        with np.errstate(all="ignore"):
            t = value / error
        columns |= {
            f"{prefix}std_error": error,
            f"{prefix}t": t,
            f"{prefix}p_value": 2 * ndtr(-np.abs(t)),
            f"{prefix}lower_95": value - _Z95 * error,
            f"{prefix}upper_95": value + _Z95 * error,
        }
    return pl.DataFrame(columns).fill_nan(None)


def _covariance_table(fit: Fit, names: tuple[str, ...]) -> pl.DataFrame:
    free = pl.Series(names).gather(fit.free)
    first, second = np.triu_indices(len(free))
    covariance, errors = fit.covariance()[first, second], _errors(fit, robust=False)[fit.free]
    return pl.DataFrame(
        {
            "first": free.gather(first),
            "second": free.gather(second),
            "covariance": covariance,
            "correlation": covariance / (errors[first] * errors[second]),
            "robust_covariance": fit.covariance(robust=True)[first, second],
        }
    ).fill_nan(None)


def _flow_table(problem: EstimateProblem, fit: Fit, executor: Executor) -> pl.DataFrame:
    """What the fitted model expects of the observed journeys, beside what they did."""
    model, trips = problem.estimation.model, problem.estimation.trips
    volume, use = np.ones(len(trips)), fit.at.use
    if model.nested:
        use = Solver(problem.estimation.plans[FULL], executor)(model.at(fit.coefficients), volume).use
    observed = np.bincount(trips.path, minlength=len(use)).astype(float)
    return link_frame(
        problem.network,
        flow=link_flows(model, trips, volume, use),
        observed=link_flows(model, trips, volume, observed),
    )
