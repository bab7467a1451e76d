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
    keywords: str | None = None  # the schema of its function's keywords, if it has no `settings`

    @property
    def function(self) -> Any:
        return resolve_name(
            f"coordinator.jobs.{self.job or self.name.split()[0]}:{self.name.replace(' ', '_')}"
        )

    @property
    def schema(self) -> Any:
        return resolve_name(self.settings) if self.settings else None

    @property
    def keyword_schema(self) -> Any:
        return resolve_name(self.keywords) if self.keywords else self.schema

    def documented(self, function: Any) -> Any:
        from coordinator.docstrings import documented

        return documented(function, self.keyword_schema)


_NEGOTIATE = "distroute.negotiation.settings:NegotiateSettings"
_FILES = "distroute.io.file_settings:FileSettings"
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
        Command(
            "evaluate",
            "Evaluate an agency's own offers.",
            "distroute.negotiation.offers.settings:EvaluateSettings",
        ),
        Command("calibrate", "Fit the baseline to counts and observed times.", _NEGOTIATE),
        Command("verify", "Recompute a negotiation's guarantees.", cli="coordinator.cli.verify:command"),
        Command(
            "stress",
            "Test a negotiation's saving in a changed world.",
            cli="coordinator.cli.stress:command",
        ),
        Command(
            "compare",
            "Compare doing nothing, tolls, incentives and the optimum.",
            _NEGOTIATE,
        ),
        Command(
            "simulate",
            "Test a result in SUMO, with and without its offers.",
            "distroute.simulation.settings:SimulateSettings",
            cli="coordinator.cli.simulate:command",
        ),
        Command("assign", "Static traffic assignment.", "distroute.assignment.settings:AssignSettings"),
        Command("price", "Find a day-to-day toll policy.", "distroute.pricing.settings:PriceSettings"),
        Command("tolls", "Tomorrow's tolls under a saved policy.", cli="coordinator.cli.tolls:command"),
        Command("choice predict", "Route probabilities, values and link flows.", _CHOICE),
        Command("choice simulate", "Draw trips from a model.", _CHOICE),
        Command("choice estimate", "Fit coefficients to observed trips.", _CHOICE),
        Command(
            "choice experiment",
            "Rerun a published experiment.",
            cli="coordinator.cli.choice:command",
            keywords="distroute.choice.settings:ExperimentSettings",
        ),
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
        Command(
            "scale",
            "Measure a negotiation by users and workers.",
            cli="coordinator.cli.scale:command",
            keywords=_NEGOTIATE,
        ),
        Command(
            "check",
            "Show how a scenario is read, and its problems.",
            cli="coordinator.cli.files:check",
            keywords=_FILES,
        ),
        Command(
            "convert",
            "Write a scenario as plain CSV, GMNS or SUMO.",
            cli="coordinator.cli.files:convert",
            keywords=_FILES,
        ),
        Command(
            "export",
            "Write links or paid routes for a GIS, or skims as OMX.",
            cli="coordinator.cli.files:export",
        ),
    )
}

SWEEPABLE = {name: command for name, command in COMMANDS.items() if command.settings and not command.cli}
