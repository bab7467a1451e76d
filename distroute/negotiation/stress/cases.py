"""One case of a stress test: its world, and what the offers save there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.negotiation.stress.settings import Change
from distroute.negotiation.verification.equilibrium import equilibrium, open_network, shares_saved
from distroute.negotiation.verification.model import Model


class CaseOutcome(NamedTuple):
    share_saved: float
    incentive_cost: float
    share_saved_net: float
    converged: bool


def most_delayed_link(model: Model, flow: Floats) -> str:
    """The link on which the users together lose most time against its empty state."""
    delay = flow * (model.links.time(flow) - model.links.time(-model.links.background))
    return model.network.link_ids[int(delay.argmax())]


def require_known_links(model: Model, case: str, changes: list[Change]) -> None:
    for change in changes:
        if change.link is not None and change.link not in model.network.link_index:
            raise InputError(f"cases: {case!r}: {change.link!r} is not a link of the network; give a link_id")


def run_case(
    changes: list[Change],
    model: Model,
    flows: tuple[Floats, Floats],
    incident_link: str,
    value_of_time: float,
) -> CaseOutcome:
    """The case gets its own baseline and closed sets. The negotiation's link `flows` are first guesses."""
    for change in changes:
        model = _changed(model, change, incident_link)
    before = equilibrium(model, model.demand * flows[0], with_offers=False)
    after = equilibrium(model, model.demand * flows[1], with_offers=True)
    before, after = open_network(model, before, after)
    saved, net = shares_saved(before, after, value_of_time)
    return CaseOutcome(saved, after.incentive_cost, net, before.converged and after.converged)


def _changed(model: Model, change: Change, incident_link: str) -> Model:
    kind, factor, link = change
    if kind == "scale":
        return replace(model, scale=factor * model.scale)
    if kind == "demand":
        return replace(model, demand=factor * model.demand)
    if kind == "beta":
        return replace(model, beta_factor=factor * model.beta_factor)
    if kind == "participation":
        return replace(model, uptake=_uptake(model, factor))
    hit = np.ones(model.network.link_count, bool)
    if kind == "incident":
        hit = np.arange(len(hit)) == model.network.link_index[link or incident_link]
    return replace(
        model, links=replace(model.links, capacity=model.links.capacity * np.where(hit, factor, 1))
    )


def _uptake(model: Model, factor: float) -> tuple[float, float]:
    """Participants drop out, or the others join, each in the same part; so nothing need be drawn."""
    inside, outside = np.sum([(b.participates.sum(), (~b.participates).sum()) for b in model.users()], axis=0)
    wanted = factor * (model.uptake[0] * outside + model.uptake[1] * inside)
    if wanted <= inside:
        return 0.0, float(wanted / max(inside, 1))
    return float(min((wanted - inside) / max(outside, 1), 1.0)), 1.0
