"""`distroute stress`."""

import tempfile
from collections.abc import Sequence
from functools import partial, reduce
from os import PathLike
from pathlib import Path
from pkgutil import resolve_name

import polars as pl

from coordinator.jobs.choice_model import stored_choice_model
from coordinator.rounds.closing import close_routes
from coordinator.rounds.deployment import Deployment
from coordinator.rounds.what_if import deployed
from coordinator.session import open_session
from distroute.arrays import Floats
from distroute.errors import InputError, NoSolutionError
from distroute.io.clock import DAY
from distroute.io.offer_frames import refuse_edited_offers
from distroute.io.results import Result, notes_of, read_summary
from distroute.io.settings import ConfigPath, load_settings
from distroute.negotiation.equilibrium.slot_solve import QueueOverrunError
from distroute.negotiation.equilibrium.solve import EXACT_UTILITY
from distroute.negotiation.problem import Problem
from distroute.negotiation.stress.cases import CaseOutcome, World, most_delayed_link, require_possible
from distroute.negotiation.stress.reading import problem_and_offers
from distroute.negotiation.stress.result import LOSS, StressResult
from distroute.negotiation.stress.settings import PEAK_CASES, StressSettings, changes_of
from distroute.negotiation.verification.checks import GUARANTEE
from distroute.negotiation.verification.stored import StoredNegotiation, read_negotiation
from distroute.progress import Progress, silent

_USUAL_HEDGE = (0.5, 2.0, 4.0)
_WORTH_RAY = 2_000_000  # cases times users times slots: about ten seconds
_LARGE_PRECISION = 1e-6  # in utility


def stress(
    result: str | PathLike[str] | Result,
    cases: str | Sequence[str] | None = None,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
) -> StressResult:
    """Hold a negotiation's offers fixed, change the world, and measure what is left of the saving.

    Each case has its own baseline and closed route sets.

    Args:
        result: A result of `negotiate`, `demo` or `compare`, or the folder that it was saved to.
        cases: What to change. `scale`, `demand`, `participation`, `beta` and `capacity` take a factor, as in
            `"demand x1.2"`. `"incident"` halves the capacity of the link with most delay, and
            `"incident LINK x0.3"` names the link and the factor. `" + "` joins changes into one case.
            A peak also has `nesting`, `early` and `late`, with a factor, and `"shift -10"`, which moves all
            preferred arrivals by so many minutes.

    Returns:
        The table `stress`, with a row for each case; the `losing_cases`; and, if there are any, a
        `suggested_hedge` to negotiate with, unless the offers already have it.

    Raises:
        InputError: The folder is no result of a negotiation, or a case is not understood.
        NoSolutionError: A peak has an equilibrium in none of the cases.
    """
    options = load_settings(StressSettings, None, config, {} if cases is None else {"cases": cases})
    progress("reading")
    stored, problem, offers = _read(result)
    if problem.peak and "cases" not in options.model_fields_set:
        options = options.model_copy(update={"cases": PEAK_CASES})
    changes = {case: changes_of(case) for case in options.cases}
    for case, its in changes.items():
        require_possible(problem, case, its)
    settings = stored.settings
    is_logit = stored.logit
    notes = notes_of(stored.summary)
    flows = stored.flows["baseline_flow"], stored.flows["flow"]
    link = most_delayed_link(problem, World(problem).first_guess(flows[0]))
    worthwhile = problem.is_large or len(changes) * len(problem.users) * problem.slots > _WORTH_RAY
    outcomes: dict[str, CaseOutcome] = {}
    left_out: list[str] = []
    with (
        open_session(workers, cluster, worthwhile=worthwhile) as session,
        deployed(problem, settings, session) as deployment,
    ):
        del stored, problem  # the workers now have the routes
        unchanged = World(deployment.problem)
        worlds = [
            reduce(lambda world, change: world.changed(change, link), its, unchanged)
            for its in changes.values()
        ]
        progress("stressing", case=0, of=len(changes))
        as_stated = _run_case(deployment, unchanged, offers, flows)
        for number, case in enumerate(changes, 1):
            progress("stressing", case=number, of=len(changes))
            try:
                outcomes[case] = _run_case(deployment, worlds.pop(0), offers, flows)
            except NoSolutionError as error:
                left_out.append(f"{case} is left out: {error}")
    if not outcomes:
        raise NoSolutionError(left_out[0], status="no_equilibrium")

    table = pl.DataFrame([{"case": case} | outcome._asdict() for case, outcome in outcomes.items()])
    worst = table.sort("share_saved_net", maintain_order=True).row(0, named=True)
    losing = table.filter(pl.col("share_saved_net") < LOSS)["case"].to_list()
    # A factor on the logit scale is one on the sharpness of the choice of slots too.
    hedge = {
        *settings.hedge,
        *(_factors(losing, "scale", "nesting") if settings.peak else _hedge_for(losing)),
    }
    limit = float("inf") if settings.budget is None else settings.budget * (1 + GUARANTEE)
    unsolved = table.filter(~pl.col("converged"))["case"].to_list()
    warnings = [f"{case}: the equilibrium was not found, so its figures are rough" for case in unsolved]
    if not is_logit:
        warnings.append("the negotiation's users had another behaviour, but here they choose by logit")
    converged = as_stated.converged and not (unsolved or left_out)
    incident = any(c.kind == "incident" and c.link is None for its in changes.values() for c in its)
    return StressResult(
        status="converged" if converged else "stalled",
        converged=converged,
        warnings=(*notes, *left_out, *warnings),
        share_saved_net_open=as_stated.share_saved_net,
        worst_case=worst["case"],
        worst_share_saved_net=worst["share_saved_net"],
        losing_cases=tuple(losing),
        over_budget_cases=tuple(table.filter(pl.col("incentive_cost") > limit)["case"]),
        suggested_hedge=tuple(sorted(hedge)) if losing and hedge != set(settings.hedge) else None,
        incident_link=link if incident else None,
        stress=table.drop("converged"),
        currency=settings.currency,
        in_peak=settings.peak is not None,
        suggested_demand_hedge=_demand_hedge_for(losing, settings.peak.demand_hedge)
        if settings.peak
        else None,
        settings=options,
        sources=() if isinstance(result, Result) else (Path(result),),
        report=_render,
    )


def _run_case(
    deployment: Deployment, world: World, offers: Floats, flows: tuple[Floats, Floats]
) -> CaseOutcome:
    """The case gets its own baseline and closed sets. The negotiation's link `flows` are first guesses."""
    deployment.use(world.problem, deployment.settings)
    is_large = world.problem.is_large
    solve = partial(deployment.true_equilibrium, precision=_LARGE_PRECISION if is_large else EXACT_UTILITY)
    try:
        points = [
            solve(world.problem.no_offers(), start=world.first_guess(flows[0])),
            solve(world.held(offers), start=world.first_guess(flows[1])),
        ]
        return world.outcome(*close_routes(deployment, solve, points, silent, rough=is_large).points)
    except QueueOverrunError:
        peak = world.problem.peak
        assert peak
        if peak.cells * peak.slot_minutes > DAY:
            raise NoSolutionError("the queues last for over a day", status="no_equilibrium") from None
        return _run_case(deployment, world.with_peak(cells=2 * peak.cells), offers, flows)


def _read(result: str | PathLike[str] | Result) -> tuple[StoredNegotiation, Problem, Floats]:
    if not isinstance(result, Result):
        folder = Path(result)
        if read_summary(folder, "negotiate", "compare")["command"] == "compare":
            folder /= "negotiation"
        refuse_edited_offers(folder)
        stored = read_negotiation(folder, stored_choice_model(folder))
        return stored, *problem_and_offers(stored)
    if result.command not in ("negotiate", "compare"):
        raise InputError(f"this is a result of {result.command!r}; give one of 'negotiate'")
    with tempfile.TemporaryDirectory() as scratch:
        return _read(result.save(Path(scratch) / "result", table_format="parquet"))


def _factors(cases: list[str], *kinds: str) -> set[float]:
    return {change.factor for case in cases for change in changes_of(case) if change.kind in kinds} - {1.0}


def _hedge_for(losing: list[str]) -> set[float]:
    """The logit scales at which the offers lose, and the usual ones, unless all losses are at lower scales.

    The usual ones lean to sharper choosers, and would deepen those losses.
    """
    scales = _factors(losing, "scale")
    return scales if scales and max(scales) < 1 else {*scales, *_USUAL_HEDGE}


def _demand_hedge_for(losing: list[str], hedged: tuple[float, ...]) -> tuple[float, ...] | None:
    """The factors on the demand that were hedged against, with those that lose; None if none is new."""
    new = {factor for factor in _factors(losing, "demand") if 0.1 <= factor <= 10} - set(hedged)
    return tuple(sorted({*hedged, *new})) if new else None


def _render(result: StressResult) -> str:
    return resolve_name("distroute.report.stress:render")(result)
