"""The weights of tolls and distance that tap-b's TNTP files state, as defaults for the settings."""

from distroute.assignment.settings import AssignSettings
from distroute.io.scenario import Scenario
from distroute.io.tables import Table

_TAGS = {"toll_weight": "<TOLL FACTOR>", "distance_weight": "<DISTANCE FACTOR>"}


def with_stated_weights(scenario: Scenario, settings: AssignSettings) -> AssignSettings:
    """A setting wins over a file of trips, and that over the network's file."""
    if settings.classes and all(own.demand for own in settings.classes.values()):
        shared = _stated(settings, scenario.table("links"))
    else:
        shared = _stated(settings, scenario.table("links"), scenario.optional("demand"))
    classes = dict(settings.classes)
    for name, own in classes.items():
        stated = _stated(settings, scenario.table(own.demand, "demand")) if own.demand else {}
        if own.distance_weight is None and "distance_weight" in stated:
            own = own.model_copy(update={"distance_weight": stated["distance_weight"]})
        if (
            own.value_of_time is None and "toll_weight" in stated
        ):  # to ignore tolls is to value time without end
            own = own.model_copy(update={"value_of_time": 1 / (stated["toll_weight"] or 1e-300)})
        classes[name] = own
    return settings.model_copy(update=shared | {"classes": classes})


def _stated(settings: AssignSettings, *tables: Table | None) -> dict[str, float]:
    weights = {}
    for name, tag in _TAGS.items():
        stating = [
            table.tags
            for table in tables
            if table is not None and table.tags is not None and table.tags.has(tag)
        ]
        for tags in stating:
            tags.mark_used(tag)
        if stating and name not in settings.model_fields_set:
            weights[name] = float(stating[-1].numbers(tag, minimum=0)[0])
            if weights[name]:
                cause = f"{name} is its {tag}, {weights[name]:g}; set {name} to overrule that"
                stating[-1].reading.assume(f"{stating[-1].name}: {cause}")
    return weights
