"""All that `negotiate`, `demo` and `evaluate` read and check before the parties are placed."""

from dataclasses import dataclass, replace
from typing import Any

from actors.protocol import Protocol
from coordinator.checkpoints import checkpoint_to_resume
from coordinator.jobs.choice_model import settings_and_choice_model
from coordinator.plugins import find_class
from coordinator.rounds.hosting.memory_check import RouteStore
from coordinator.rounds.hosting.user_sources import users_on_workers
from coordinator.rounds.resuming.defaults import former_defaults, todays_defaults
from coordinator.rounds.resuming.matching import negotiation_checkpoints
from coordinator.rounds.resuming.privacy_secret import keeping_secret, privacy_of
from coordinator.rounds.resuming.stored_state import began_in_parts
from distroute import limits
from distroute.arrays import Ints
from distroute.checkpoint import Checkpoints
from distroute.errors import InputError
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath
from distroute.negotiation.appraisal import Appraisal, read_appraisal
from distroute.negotiation.baseline import with_scale_in_use
from distroute.negotiation.offers.given import offers_table
from distroute.negotiation.offers.settings import without_rounds
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.cells import Coverage
from distroute.negotiation.radio.reading import read_radio
from distroute.negotiation.reading import DemandTally, read_problem
from distroute.negotiation.settings import CODE_SETTINGS, NegotiateSettings
from distroute.negotiation.users.behaviour import Behaviour
from distroute.negotiation.users.population import SampledUsers
from distroute.negotiation.users.privacy import Privacy
from distroute.progress import Progress


@dataclass(frozen=True, eq=False)
class NegotiationInputs:
    source: Scenario
    settings: NegotiateSettings  # with the defaults that depend on the problem filled in
    problem: Problem  # on its first routes
    tally: DemandTally
    appraisal: Appraisal
    protocol: type[Protocol]
    behaviour: type[Behaviour]
    privacy: Privacy | None
    link_rsu: Ints
    coverage: Coverage | None
    checkpoints: Checkpoints

    @property
    def closes(self) -> bool:
        """Whether the route sets are to be closed."""
        return self.settings.route_method == "closed" and self.source.optional("routes") is None


def read_inputs(
    scenario: ScenarioLike,
    config: ConfigPath,
    where: tuple[int | None, str | None],
    progress: Progress,
    given: dict[str, Any],
    command: str,
    offers: Any,
) -> NegotiationInputs:
    """`where` is the job's workers and cluster, `given` its keywords, and `offers` those of `evaluate`."""
    progress("reading")
    source = open_scenario(scenario, config)
    options, choice_model = settings_and_choice_model(source, config, given)
    if offers is not None:
        options = without_rounds(options, given)
        offers = offers_table(offers, source)
    protocol, behaviour = code = tuple(
        find_class(name, given.get(name, getattr(options, name))) for name in CODE_SETTINGS
    )
    if options.offer_step and protocol.personal_offers:
        raise InputError("rounding personal offers could make one user envy another; drop offer_step")
    if options.peak and protocol.personal_offers:
        raise InputError(f"{options.protocol} makes personal offers, which a peak does not have; drop peak")
    stored = checkpoint_to_resume(options)
    if former := former_defaults(stored, todays_defaults(options), command):
        options, choice_model = settings_and_choice_model(source, config, given, former)
    privacy = privacy_of(options, stored)
    options = options.model_copy(update={"privacy_seed": None})  # protocols and the result get the options
    listed = None if options.by else users_on_workers(source, options, *where)
    store = RouteStore(options, *where, is_wanted=began_in_parts(stored))
    problem, tally = read_problem(source, options, store, progress, choice_model, listed)
    appraisal = read_appraisal(source, problem, options, tally.used, offers)
    if options.user_tables is None:
        options = options.model_copy(
            update={"user_tables": "csv" if len(problem.users) <= limits.USERS else "none"}
        )
    if "starts" not in options.model_fields_set:
        options = options.model_copy(update={"starts": protocol.default_starts(problem, options)})
    problem, link_rsu, coverage, notes = read_radio(source, problem, options)
    if offers is None:  # else they would ask for a radio, which given offers have no use for
        tally = replace(tally, notes=(*tally.notes, *notes))
    checkpoints = negotiation_checkpoints(problem, options, link_rsu, code, stored, coverage, former)
    options = with_scale_in_use(
        options, problem.logit_scale, is_sampled=isinstance(problem.users, SampledUsers)
    )
    if options.peak and problem.peak:
        options = options.model_copy(update={"peak": options.peak.with_slots_of(problem.peak)})
    protocol.admit(problem, options, link_rsu)
    return NegotiationInputs(
        source=source,
        settings=options,
        problem=problem,
        tally=tally,
        appraisal=appraisal,
        protocol=protocol,
        behaviour=behaviour,
        privacy=privacy,
        link_rsu=link_rsu,
        coverage=coverage,
        checkpoints=keeping_secret(checkpoints, privacy),
    )
