"""An estimation in stages: each simpler model is cheaper, and its estimate starts the next."""

from dataclasses import dataclass, field

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.checkpoint import Journal
from distroute.choice.estimation.likelihood import Likelihood, LikelihoodPoint
from distroute.choice.estimation.maximiser import Fit, Limits, Maximiser
from distroute.choice.inputs.trips import CheckedTrips
from distroute.choice.problem import Journeys, RecursiveLogit
from distroute.choice.settings import ChoiceSettings
from distroute.choice.solvers.log_domain import diverges
from distroute.choice.solvers.plan import Plan, make_plan
from distroute.errors import NoSolutionError
from distroute.executor import IN_PROCESS, Executor
from distroute.network.graph import Network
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
    def model(self) -> RecursiveLogit:
        return self.plans[FULL].model

    def likelihood(
        self, stage: str, executor: Executor = IN_PROCESS, weight: Floats | None = None
    ) -> Likelihood:
        return Likelihood(self.plans[stage], self.trips, executor, weight)


@dataclass(frozen=True, eq=False)
class EstimateProblem:
    network: Network
    options: ChoiceSettings  # with a coefficient for every free name
    checked: CheckedTrips
    estimation: Estimation
    notes: list[str]
    link_medians: dict[str, float]  # of each link attribute's values other than zero

    @property
    def seconds(self) -> float:
        """A rough guess at the work."""
        free, options = len(self.estimation.free), self.options
        runs = 1 + (options.splits if options.cross_validate else 0)
        return sum(plan.seconds for plan in self.estimation.plans.values()) * (2 + 4 * free) * runs


@dataclass(frozen=True, eq=False)
class Fits:
    at_start: LikelihoodPoint
    by_stage: dict[str, Fit] = field(default_factory=dict)
    failures: dict[str, NoSolutionError] = field(default_factory=dict)  # of the simpler models


def plan_stages(
    model: RecursiveLogit, trips: Journeys, memory: float, *, fitting: bool, compare: bool
) -> dict[str, Plan]:
    full, plans = make_plan(model, trips, memory), {}
    if model.nested and fitting:
        plans[PLAIN] = make_plan(model.unconstrained().unnested(), trips.unconstrained(), memory)
    if model.resources and (compare or (fitting and not model.nested)):
        plans[UNCONSTRAINED] = make_plan(model.unconstrained(), trips.unconstrained(), memory)
    return plans | {FULL: full}


def fit_stages(
    problem: Estimation,
    executor: Executor = IN_PROCESS,
    journal: Journal | None = None,
    progress: Progress = silent,
) -> Fits:
    maximisers = {
        stage: Maximiser(
            problem.likelihood(stage, executor),
            problem.free[problem.free < len(plan.model.names)],
            journal,
            stage,
            progress,
        )
        for stage, plan in problem.plans.items()
    }
    progress("evaluating the start")
    start, at_start = finite_start(maximisers[FULL], problem.start, problem.unset)
    fits, earlier = Fits(at_start), None
    for stage, maximiser in maximisers.items():
        try:
            own = start[: len(maximiser.likelihood.model.names)]
            earlier = fits.by_stage[stage] = _fit(maximiser, own, earlier, problem.limits)
        except NoSolutionError as error:
            if stage == FULL:
                raise
            fits.failures[stage] = error
    return fits


def _fit(maximiser: Maximiser, start: Floats, earlier: Fit | None, limits: Limits) -> Fit:
    """From the earlier stage's estimate, if that is the better start."""
    if earlier and earlier.converged and len(maximiser.free):
        warm = start.copy()
        warm[maximiser.free] = 0  # so a scale coefficient starts where the earlier model had it
        warm[earlier.free] = earlier.coefficients[earlier.free]
        there, here = maximiser.evaluate(warm), maximiser.evaluate(start)
        if there and (here is None or there.value >= here.value):
            same = len(earlier.free) == len(maximiser.free)
            return maximiser.maximise(warm, limits, earlier.information if same else None)
    if maximiser.evaluate(start) is None:
        start, _ = finite_start(maximiser, start, maximiser.free)
    return maximiser.maximise(start, limits)


def finite_start(maximiser: Maximiser, start: Floats, unset: Ints) -> tuple[Floats, LikelihoodPoint]:
    """The start, with the unset coefficients of costs ever more negative until the model is finite."""
    model = maximiser.likelihood.model
    costs = [j for j in unset if j < model.beta_count and (model.x[:, j] >= 0).all()]
    sizes = maximiser.likelihood.magnitudes()[0][costs]
    for disutility in _COSTLY_STARTS if costs else (0.0,):
        trial = start.copy()
        trial[costs] = -disutility / sizes
        if found := maximiser.evaluate(trial):
            return trial, found
    model.at(start)  # names an overflow
    raise diverges(model)


def improvement(constrained: float, unconstrained: float) -> float:
    """The gain in log-likelihood, in per cent."""
    return 100 * (constrained - unconstrained) / abs(unconstrained) if unconstrained else np.nan
