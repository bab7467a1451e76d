"""An estimation in stages: each simpler model is cheaper, and its estimate starts the next."""

from dataclasses import dataclass, field

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.choice.journal import Journal
from distroute.choice.likelihood import Evaluation, Likelihood
from distroute.choice.model import Journeys, Model
from distroute.choice.optimise import Fit, Limits, Search
from distroute.choice.plan import Plan, make_plan
from distroute.choice.recursion import diverges
from distroute.errors import NoSolutionError
from distroute.executor import IN_PROCESS, Executor
from distroute.progress import Progress, silent

PLAIN, UNCONSTRAINED, FULL = "fitting the plain model", "fitting without constraints", "fitting"
_COSTLY_STARTS = (1.0, 2.0, 4.0, 8.0, 16.0, 64.0)  # disutility of a typical move, for each attribute


@dataclass(frozen=True, eq=False)
class Estimation:
    trips: Journeys
    plans: dict[str, Plan]  # by stage, the full model last
    start: Floats
    free: Ints
    unset: Ints  # free coefficients that were given no start
    limits: Limits

    @property
    def model(self) -> Model:
        return self.plans[FULL].model

    def likelihood(
        self, stage: str, executor: Executor = IN_PROCESS, weight: Floats | None = None
    ) -> Likelihood:
        return Likelihood(self.plans[stage], self.trips, executor, weight)


@dataclass(frozen=True, eq=False)
class Fits:
    at_start: Evaluation
    by_stage: dict[str, Fit] = field(default_factory=dict)
    failures: dict[str, NoSolutionError] = field(default_factory=dict)  # of the simpler models


def plan_stages(
    model: Model, trips: Journeys, memory: float, *, fitting: bool, compare: bool
) -> dict[str, Plan]:
    full, plans = make_plan(model, trips, memory), {}
    if model.nested and fitting:
        plans[PLAIN] = make_plan(model.unconstrained().unnested(), trips.unconstrained(), memory)
    if model.rules and (compare or (fitting and not model.nested)):
        plans[UNCONSTRAINED] = make_plan(model.unconstrained(), trips.unconstrained(), memory)
    return plans | {FULL: full}


def fit_stages(
    problem: Estimation,
    executor: Executor = IN_PROCESS,
    journal: Journal | None = None,
    progress: Progress = silent,
) -> Fits:
    searches = {
        stage: Search(
            problem.likelihood(stage, executor),
            problem.free[problem.free < len(plan.model.names)],
            journal,
            stage,
            progress,
        )
        for stage, plan in problem.plans.items()
    }
    progress("evaluating the start")
    start, at_start = finite_start(searches[FULL], problem.start, problem.unset)
    fits, earlier = Fits(at_start), None
    for stage, search in searches.items():
        try:
            own = start[: len(search.likelihood.model.names)]
            earlier = fits.by_stage[stage] = _fit(search, own, earlier, problem.limits)
        except NoSolutionError as error:
            if stage == FULL:
                raise
            fits.failures[stage] = error
    return fits


def _fit(search: Search, start: Floats, earlier: Fit | None, limits: Limits) -> Fit:
    """From the earlier stage's estimate, if that is the better start."""
    if earlier and earlier.converged and len(search.free):
        warm = start.copy()
        warm[search.free] = 0  # so a scale coefficient starts where the earlier model had it
        warm[earlier.free] = earlier.coefficients[earlier.free]
        there, here = search.evaluate(warm), search.evaluate(start)
        if there and (here is None or there.value >= here.value):
            same = len(earlier.free) == len(search.free)
            return search.maximise(warm, limits, earlier.information if same else None)
    if search.evaluate(start) is None:
        start, _ = finite_start(search, start, search.free)
    return search.maximise(start, limits)


def finite_start(search: Search, start: Floats, unset: Ints) -> tuple[Floats, Evaluation]:
    """The start, with the unset coefficients of costs ever more negative until the model is finite."""
    model = search.likelihood.model
    costs = [j for j in unset if j < model.beta_count and (model.x[:, j] >= 0).all()]
    sizes = search.likelihood.magnitudes()[0][costs]
    for disutility in _COSTLY_STARTS if costs else (0.0,):
        trial = start.copy()
        trial[costs] = -disutility / sizes
        if found := search.evaluate(trial):
            return trial, found
    model.at(start)  # names an overflow
    raise diverges(model)


def improvement(constrained: float, unconstrained: float) -> float:
    """The gain in log-likelihood, in per cent."""
    return 100 * (constrained - unconstrained) / abs(unconstrained) if unconstrained else np.nan
