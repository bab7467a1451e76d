"""Each model's own rules for `check`: its reading of the scenario, without its solver."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from distroute.errors import DistrouteError
from distroute.io.diagnostics import InputProblem
from distroute.io.network_reader import read_demand, read_network, read_routes
from distroute.io.scenario import Scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.io.tables import Table

_SAMPLE = 100_000  # users enough to try the rules on


def _assign(source: Scenario, config: ConfigPath) -> None:
    from distroute.assignment.class_access import with_links_of_classes
    from distroute.assignment.reading import read_study
    from distroute.assignment.settings import AssignSettings
    from distroute.assignment.stated_weights import with_stated_weights

    options = with_stated_weights(source, load_settings(AssignSettings, source.folder, config, {}))
    if source.optional("demand") is None and not options.classes:
        return
    source = with_links_of_classes(source, options)
    problem = read_study(source, options).problem
    if options.uses_route_set and (routes := source.optional("routes")) is not None:
        read_routes(routes, problem.network, problem.origin, problem.destination)


def _negotiate(source: Scenario, config: ConfigPath) -> None:
    from coordinator.jobs.choice_model import settings_and_choice_model
    from distroute.negotiation.radio.reading import read_radio
    from distroute.negotiation.radio.tables import TABLES, TIMED
    from distroute.negotiation.reading import read_problem
    from distroute.negotiation.settings import RadioSettings

    # How routes are generated bears on no rule, so take the quickest way.
    options, choice_model = settings_and_choice_model(
        source, config, {"routes": 1, "route_method": "shortest"}
    )
    if (options.users or 0) > _SAMPLE:
        options = options.model_copy(update={"users": _SAMPLE})
    if source.table_kinds().keys() & TABLES and not (options.radio and options.radio.has_cells):
        # The technology may yet come as a flag.
        positions = source.optional("positions")
        mobility = "trace" if positions is not None and positions.has(TIMED) else "none"
        radio = RadioSettings.model_validate({"technology": "c-v2x", "mobility": mobility})
        options = options.model_copy(update={"radio": radio})
    read_radio(source, read_problem(source, options, choice_model=choice_model)[0], options)


def _price(source: Scenario, config: ConfigPath) -> None:
    from distroute.pricing.plan import make_plan
    from distroute.pricing.reading import inline_problem, read_corridor
    from distroute.pricing.settings import PriceSettings

    options = load_settings(PriceSettings, source.folder, config, {})
    make_plan(
        read_corridor(source, options).problem if options.links is None else inline_problem(options)[0],
        options,
    )


def _choice(source: Scenario, config: ConfigPath) -> None:
    from distroute.choice.estimate import read_estimate
    from distroute.choice.inputs.model_file import load_choice_settings
    from distroute.choice.predict import read_predict

    options, _ = load_choice_settings(source.folder, config, {})
    # What the settings leave open may yet come as flags.
    if source.optional("trips") is not None and (options.beta or options.free):
        read_estimate(source, options)
    if options.beta and (options.destination_node is not None or source.optional("demand") is not None):
        read_predict(source, options)


def _capacity(source: Scenario, config: ConfigPath) -> None:
    from distroute.capacity.inverse.observations import read_free_entries, read_observations
    from distroute.capacity.reading import read_supply
    from distroute.capacity.settings import CapacitySettings
    from distroute.executor import IN_PROCESS
    from distroute.progress import silent

    options = load_settings(CapacitySettings, source.folder, config, {})
    supply = read_supply(source, options)
    if (entries := source.optional("free_entries")) is not None:
        free = read_free_entries(entries, supply)
        if source.optional("observed_routes") is not None:
            read_observations(source, supply, free, options, IN_PROCESS, silent)


def _capacity_build(source: Scenario, config: ConfigPath) -> None:
    from distroute.capacity.building.trip_records import read_neighbours, read_trips, read_zones
    from distroute.capacity.settings import BuildSettings

    options, zones = load_settings(BuildSettings, source.folder, config, {}), read_zones(source)
    read_neighbours(source, zones, options)
    read_trips(source, zones, options)


def _multimodal(source: Scenario, config: ConfigPath) -> None:
    from distroute.multimodal.reading import read_system
    from distroute.multimodal.settings import MultimodalSettings

    read_system(source, load_settings(MultimodalSettings, source.folder, config, {}))
    if (routes := source.optional("routes")) is not None:
        demand = read_demand(source, network := read_network(source))
        read_routes(routes, network, demand.origin, demand.destination)


class _Model(NamedTuple):
    read: Callable[[Scenario, ConfigPath], None]
    tables: tuple[str, ...] = ()  # that no other model reads


# By their table of settings.
_MODELS = {
    "assign": _Model(_assign),
    "negotiate": _Model(_negotiate, ("users", "sites", "rsus", "positions", "delivery")),
    "price": _Model(_price),
    "choice": _Model(_choice),
    "capacity": _Model(_capacity, ("interactions", "free_entries")),
    "capacity_build": _Model(_capacity_build),
    "multimodal": _Model(_multimodal),
}


def _implied_models(links: Table) -> list[str]:
    from distroute.multimodal.problem import ROAD

    if not (links.has("free_flow_time") or links.has("polynomial")):
        return []
    if not links.has("mode"):
        return ["assign"]
    return ["multimodal"] if (links.text("mode").str.to_lowercase() == ROAD).any() else []


def apply_model_rules(
    source: Scenario, config: ConfigPath, settings: Collection[str], tables: Collection[str]
) -> tuple[tuple[str, ...], list[InputProblem]]:
    """The models that the scenario has settings or tables for, and the first problem that each finds."""
    names = [name for name, model in _MODELS.items() if name in settings or set(model.tables) & set(tables)]
    if not names and "links" in tables and "demand" in tables:
        names = _implied_models(source.table("links").unwatched)
    gathered, source.reading.problems = source.reading.problems, None  # a model stops at its first problem
    problems = []
    for name in names:
        try:
            _MODELS[name].read(source, config)
        except DistrouteError as error:
            problems.append(InputProblem(None, None, None, f"for {name.replace('_', ' ')}: {error}"))
    source.reading.problems = gathered
    return tuple(names), problems
