"""Day-to-day pricing, and the daily look-up in its saved policy."""

from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from distroute.executor import IN_PROCESS
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.pricing.mdp.policy import Counts, Posting, post_tolls
from distroute.pricing.policy_files import load_policy
from distroute.pricing.result import PricingResult
from distroute.pricing.settings import PriceSettings
from distroute.progress import Progress, silent


def price(
    scenario: ScenarioLike | None = None,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> PricingResult:
    """Find the day-to-day toll policy of least long-run cost, and score it beside static tolls.

    Set `theta` and `toll_levels`. The routes are a corridor of the scenario, or are written inline as `links`
    and `routes` with `travellers`, which needs no scenario.

    Returns:
        A `PricingResult`. `optimal_tstt` is the least long-run total travel time, `optimal_tstt_bounds` its
        certified bounds, `policy` the tolls of each state, and `tolls(counts)` looks one up. `converged` is
        false if the bounds did not close.

    Raises:
        InputError: A file or setting is wrong, or the model is too large; the message then names a `delta`.
        NoSolutionError: No policy earns `min_revenue`; `details["max_revenue"]` is the most that one can.
    """
    # Imported here so that `tolls` starts without the solvers.
    from coordinator.checkpoints import open_checkpoints
    from coordinator.fingerprints import pricing_identity
    from coordinator.session import local_cores, open_executor
    from distroute.pricing import outputs
    from distroute.pricing.plan import make_plan
    from distroute.pricing.reading import inline_problem, read_corridor
    from distroute.pricing.run import PricingRun

    source = Scenario() if scenario is None else open_scenario(scenario, config)
    options = load_settings(PriceSettings, source.folder, config, settings)
    corridor = read_corridor(source, options) if options.links is None else None
    problem, route_links = (corridor.problem, corridor.route_links) if corridor else inline_problem(options)
    plan = make_plan(problem, options)
    notes: list[str] = []
    checkpoints = open_checkpoints(options, "price", *pricing_identity(problem, plan, corridor))
    with ExitStack() as stack:
        executor = stack.enter_context(open_executor(workers, cluster, worthwhile=plan.repays_ray))
        if corridor:
            problem, notes = corridor.loaded(options.background_gap, executor, progress)
        run = PricingRun(problem, plan, executor, checkpoints, progress)
        found = run.find_policy()
        if executor is not IN_PROCESS and not plan.scores_on_workers:
            stack.close()  # scoring needs the most memory, so the workers give theirs back first
            stack.enter_context(open_executor(0, None, worthwhile=False))
        run.assess(found, local_cores(workers))
    status = found.optimum.status if found.optimum else "scored"
    return PricingResult(
        status=status,
        converged=status in ("optimal", "scored"),
        warnings=(*source.notes, *notes, *outputs.warnings(problem, plan, found)),
        vehicles_per_traveller=corridor.vehicles_per_traveller if corridor else None,
        **outputs.figures(problem, plan, found),
        **outputs.tables(problem, plan, found, route_links, corridor),
        rule=found.policy,
        network=corridor.network if corridor else None,
        settings=options,
        dialect=source.dialect,
        sources=(source.folder, options.policy),
        report=_render,
    )


def tolls(result: PricingResult | str | PathLike[str], counts: Counts, *, seed: int | None = None) -> Posting:
    """Tomorrow's tolls under a policy, given today's route counts.

    Args:
        result: What `price` returned, or the folder that it was saved to.
        counts: The travellers on each route. A policy with memory takes a list a day, the latest first.
        seed: Fixes the draw where the policy randomises; without it each call draws afresh.

    Returns:
        The `tolls` by route, the `link_tolls` by tolled link, and the `options` that they were drawn from.

    Raises:
        InputError: The folder holds no policy, or the counts do not add up to its travellers.
    """
    policy = result.rule if isinstance(result, PricingResult) else load_policy(Path(result))
    return post_tolls(policy, counts, seed)


def _render(result: PricingResult) -> str:
    from distroute.report.pricing import render

    return render(result)
