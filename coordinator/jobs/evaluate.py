"""`distroute evaluate`."""

from typing import Any

from coordinator.jobs.negotiate import run_programme
from coordinator.session import lazy_session
from distroute.errors import InputError
from distroute.io.scenario import ScenarioLike
from distroute.io.settings import ConfigPath
from distroute.negotiation.result import NegotiationResult
from distroute.progress import Progress, silent


def evaluate(
    scenario: ScenarioLike,
    offers: Any = None,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> NegotiationResult:
    """Give an agency's own offers the evaluation that negotiated ones get.

    It takes the settings of `negotiate`, but for those of the rounds. The offers stay as they are given,
    unless `offer_step` rounds them.

    Args:
        offers: A file or a frame. With `route_id` and `incentive` it is like a result's `pair_offers`, and
            goes with that result's `scenario/`. With `link_id` and `incentive`, a route is paid the rewards
            of all its links. What it does not list is offered nothing.

    Returns:
        A result like that of `negotiate`, with no rounds. `verify`, `stress` and `simulate` take it.

    Raises:
        InputError: A file or a setting is wrong, or the offers name an unknown route or link.
    """
    if offers is None:
        raise InputError("evaluate needs offers; give --offers FILE, with route_id or link_id, and incentive")
    with lazy_session(workers, cluster):
        return run_programme(scenario, config, (workers, cluster), progress, settings, "negotiate", offers)
