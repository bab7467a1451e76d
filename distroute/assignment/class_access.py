"""Which links each class of users may take."""

from collections.abc import Collection

import numpy as np

from distroute.arrays import Flags
from distroute.assignment.settings import AssignSettings, ClassSettings
from distroute.io.diagnostics import counted, listing
from distroute.io.formats.access import ANY, Access, is_heavy
from distroute.io.scenario import Scenario


def with_links_of_classes(scenario: Scenario, settings: AssignSettings) -> Scenario:
    """The scenario, read anew if a class may take links that it left out, such as a road for trucks only."""
    access, kept = scenario.layout.access, scenario.reading.options.use
    if access.written is None or not (access.column or access.osm_tags):
        return scenario
    names = list(settings.classes)
    if not names and (demand := scenario.optional("demand")) is not None and demand.has("class"):
        names = demand.unwatched.text("class").drop_nulls().unique(maintain_order=True).to_list()
    uses = ",".join(dict.fromkeys([kept, *_own_uses(scenario, settings, names).values()]))
    written = access.written.unwatched
    if uses == kept or not (access.open_to(written, uses) & ~access.open_to(written, kept)).any():
        return scenario
    return scenario.reopened({"use": uses})


def barred_links(scenario: Scenario, settings: AssignSettings, names: Collection[str]) -> dict[str, Flags]:
    """The links that are closed to each class that may not take them all."""
    access, links, reading = scenario.layout.access, scenario.table("links"), scenario.reading
    own_uses = _own_uses(scenario, settings, names)
    usual = reading.options.use.split(",")[0]
    if access.column and (unnamed := [name for name in names if name not in own_uses and is_heavy(name)]):
        reading.assume(
            f"{links.name}: no link names {listing(map(repr, unnamed))}, so the links of {usual!r} are "
            "taken; for others, give the class a use"
        )
    if not own_uses:
        return {}
    barred = {}
    for name in names:
        use = own_uses.get(name, usual)
        if (closed := ~access.open_to(links, use)).any():
            barred[name] = closed
            # One letter may as well be a label of the user's own.
            is_guess = len(name) == 1 and use == name and not settings.classes.get(name, ClassSettings()).use
            (reading.note if is_guess else reading.assume)(
                f"{links.name}: the class {name!r} keeps off {counted(closed.sum(), 'link')} "
                f"closed to {use!r} (rows {listing(np.unique(links.row_numbers[closed]))}); "
                "if it should not, give it a use"
            )
    _note_own_turns(scenario, own_uses)
    return barred


def _own_uses(scenario: Scenario, settings: AssignSettings, names: Collection[str]) -> dict[str, str]:
    """A class's `use`, or else its name if the network knows that as a use."""
    is_open = scenario.reading.options.use.lower() == ANY
    uses = {}
    for name in names:
        if use := settings.classes.get(name, ClassSettings()).use:
            uses[name] = use
        elif not is_open and scenario.layout.access.tells_apart(name):
            uses[name] = name
    return uses


def _note_own_turns(scenario: Scenario, own_uses: dict[str, str]) -> None:
    movements = scenario.optional("movement")
    if movements is None or not movements.has("allowed_uses"):
        return
    access = Access("allowed_uses", beside=scenario.layout.access.beside)
    kept = access.open_to(movements, scenario.reading.options.use)
    for name, use in own_uses.items():
        if (closed := kept & ~access.open_to(movements, use)).any():
            scenario.reading.note(
                f"{movements.name}: all classes have the same turns, so {name!r} may make "
                f"{counted(closed.sum(), 'movement')} closed to it "
                f"(rows {listing(movements.row_numbers[closed])})"
            )
