"""The commands, named without importing them."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any


@dataclass(frozen=True)
class Command:
    """A command with `settings` gets its flags from that schema; one with `cli` brings its own."""

    name: str
    help: str
    settings: str | None = None
    cli: str | None = None
    takes_scenario: bool = True
    job: str | None = None  # its module in coordinator.jobs, if that is not the first word of its name

    @property
    def function(self) -> Any:
        return resolve_name(
            f"coordinator.jobs.{self.job or self.name.split()[0]}:{self.name.replace(' ', '_')}"
        )

    @property
    def schema(self) -> Any:
        return resolve_name(self.settings) if self.settings else None


_NEGOTIATE = "distroute.negotiation.settings:NegotiateSettings"
_CHOICE = "distroute.choice.settings:ChoiceSettings"
_CAPACITY = "distroute.capacity.settings:CapacitySettings"

GROUPS = {
    "choice": "Recursive logit route choice, with constraints.",
    "capacity": "Logit equilibrium with flow-dependent capacities.",
}

COMMANDS = {
    command.name: command
    for command in (
        Command(
            "demo",
            "Negotiate incentives in a generated city.",
            _NEGOTIATE,
            takes_scenario=False,
            job="negotiate",
        ),
        Command("negotiate", "Negotiate fair route incentives.", _NEGOTIATE),
        Command("verify", "Recompute a negotiation's guarantees.", cli="coordinator.cli.verify:command"),
        Command(
            "compare",
            "Compare doing nothing, tolls, incentives and the optimum.",
            _NEGOTIATE,
        ),
        Command("assign", "Static traffic assignment.", "distroute.assignment.settings:AssignSettings"),
        Command("price", "Find a day-to-day toll policy.", "distroute.pricing.settings:PriceSettings"),
        Command("tolls", "Tomorrow's tolls under a saved policy.", cli="coordinator.cli.tolls:command"),
        Command("choice predict", "Route probabilities, values and link flows.", _CHOICE),
        Command("choice simulate", "Draw trips from a model.", _CHOICE),
        Command("choice estimate", "Fit coefficients to observed trips.", _CHOICE),
        Command("choice experiment", "Rerun a published experiment.", cli="coordinator.cli.choice:command"),
        Command("capacity solve", "Solve for flows, capacities and delays.", _CAPACITY),
        Command("capacity fit", "Estimate capacity interactions from observations.", _CAPACITY),
        Command(
            "capacity build",
            "Build a layered network from zones and trip records.",
            "distroute.capacity.settings:BuildSettings",
        ),
        Command(
            "multimodal",
            "Operate on-demand vehicles beside transit.",
            "distroute.multimodal.settings:MultimodalSettings",
        ),
        Command("sweep", "Run a command over a grid of settings.", cli="coordinator.cli.sweep:command"),
        Command("scale", "Measure a negotiation by users and workers.", cli="coordinator.cli.scale:command"),
        Command("check", "Show how a scenario is read, and its problems.", cli="coordinator.cli.files:check"),
        Command("convert", "Write a scenario as plain CSV or GMNS.", cli="coordinator.cli.files:convert"),
        Command(
            "export", "Write a result as GeoJSON links or OMX skims.", cli="coordinator.cli.files:export"
        ),
    )
}

SWEEPABLE = {name: command for name, command in COMMANDS.items() if command.settings and not command.cli}
