"""Steer traffic by choice and incentive. Every command is a function here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distroute.kernel_cache import ensure_kernel_cache as _ensure_kernel_cache
from distroute.version import __version__ as __version__

_ensure_kernel_cache()

# Loaded on first use, so that `import distroute` and `distroute --help` stay instant.
_HOMES = {
    "DistrouteError": "distroute.errors",
    "InputError": "distroute.errors",
    "NoSolutionError": "distroute.errors",
    "ClusterError": "distroute.errors",
    "ProtocolError": "distroute.errors",
    "Protocol": "actors.protocol",
    "RoundReport": "actors.protocol",
    "PersonalOffers": "actors.protocol",
    "LinkAdmm": "actors.protocols.link_admm.protocol",
    "ConsensusAdmm": "actors.protocols.consensus_admm.protocol",
    "Capabilities": "actors.capabilities",
    "ProtocolOptions": "actors.capabilities",
    "Setup": "actors.protocol",
    "Offers": "distroute.negotiation.evaluation.audit",
    "DivergenceError": "actors.faults",
    "Channel": "actors.radio.channel",
    "Churn": "distroute.negotiation.radio.availability",
    "Problem": "distroute.negotiation.problem",
    "NegotiateSettings": "distroute.negotiation.settings",
    "Sums": "distroute.negotiation.users.responses",
    "EquitySums": "distroute.negotiation.users.equity_sums",
    "Party": "actors.party",
    "GroupParty": "actors.party",
    "RsuParty": "actors.party",
    "Message": "actors.messages",
    "SummedMessage": "actors.messages",
    "PerLink": "actors.messages",
    "Largest": "actors.messages",
    "Offer": "actors.users",
    "Response": "actors.users",
    "Hop": "actors.radio.hops",
    "Behaviour": "distroute.negotiation.users.behaviour",
    "Result": "distroute.io.results",
    "load": "distroute.io.saved_result",
    "Scenario": "distroute.io.scenario",
    "session": "coordinator.session",
    "demo": "coordinator.jobs.negotiate",
    "negotiate": "coordinator.jobs.negotiate",
    "evaluate": "coordinator.jobs.evaluate",
    "calibrate": "coordinator.jobs.calibrate",
    "verify": "coordinator.jobs.verify",
    "stress": "coordinator.jobs.stress",
    "simulate": "coordinator.jobs.simulate",
    "read_trace": "distroute.negotiation.storage.trace",
    "assign": "coordinator.jobs.assign",
    "compare": "coordinator.jobs.compare",
    "price": "coordinator.jobs.price",
    "tolls": "coordinator.jobs.price",
    "choice_predict": "coordinator.jobs.choice",
    "choice_simulate": "coordinator.jobs.choice",
    "choice_estimate": "coordinator.jobs.choice",
    "choice_experiment": "coordinator.jobs.choice",
    "capacity_solve": "coordinator.jobs.capacity",
    "capacity_fit": "coordinator.jobs.capacity",
    "capacity_build": "coordinator.jobs.capacity",
    "multimodal": "coordinator.jobs.multimodal",
    "sweep": "coordinator.jobs.sweep",
    "scale": "coordinator.jobs.scale",
    "check": "coordinator.jobs.check",
    "convert": "coordinator.jobs.convert",
    "export": "distroute.io.export",
    "to_networkx": "distroute.io.export",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from actors.capabilities import Capabilities as Capabilities
    from actors.capabilities import ProtocolOptions as ProtocolOptions
    from actors.faults import DivergenceError as DivergenceError
    from actors.messages import Largest as Largest
    from actors.messages import Message as Message
    from actors.messages import PerLink as PerLink
    from actors.messages import SummedMessage as SummedMessage
    from actors.party import GroupParty as GroupParty
    from actors.party import Party as Party
    from actors.party import RsuParty as RsuParty
    from actors.protocol import PersonalOffers as PersonalOffers
    from actors.protocol import Protocol as Protocol
    from actors.protocol import RoundReport as RoundReport
    from actors.protocol import Setup as Setup
    from actors.protocols.consensus_admm.protocol import ConsensusAdmm as ConsensusAdmm
    from actors.protocols.link_admm.protocol import LinkAdmm as LinkAdmm
    from actors.radio.channel import Channel as Channel
    from actors.radio.hops import Hop as Hop
    from actors.users import Offer as Offer
    from actors.users import Response as Response
    from coordinator.jobs.assign import assign as assign
    from coordinator.jobs.calibrate import calibrate as calibrate
    from coordinator.jobs.capacity import capacity_build as capacity_build
    from coordinator.jobs.capacity import capacity_fit as capacity_fit
    from coordinator.jobs.capacity import capacity_solve as capacity_solve
    from coordinator.jobs.check import check as check
    from coordinator.jobs.choice import choice_estimate as choice_estimate
    from coordinator.jobs.choice import choice_experiment as choice_experiment
    from coordinator.jobs.choice import choice_predict as choice_predict
    from coordinator.jobs.choice import choice_simulate as choice_simulate
    from coordinator.jobs.compare import compare as compare
    from coordinator.jobs.convert import convert as convert
    from coordinator.jobs.evaluate import evaluate as evaluate
    from coordinator.jobs.negotiate import demo as demo
    from coordinator.jobs.negotiate import negotiate as negotiate
    from coordinator.jobs.price import price as price
    from coordinator.jobs.price import tolls as tolls
    from coordinator.jobs.scale import scale as scale
    from coordinator.jobs.simulate import simulate as simulate
    from coordinator.jobs.stress import stress as stress
    from coordinator.jobs.sweep import sweep as sweep
    from coordinator.jobs.verify import verify as verify
    from coordinator.session import session as session
    from distroute.errors import ClusterError as ClusterError
    from distroute.errors import DistrouteError as DistrouteError
    from distroute.errors import InputError as InputError
    from distroute.errors import NoSolutionError as NoSolutionError
    from distroute.errors import ProtocolError as ProtocolError
    from distroute.io.export import export as export
    from distroute.io.export import to_networkx as to_networkx
    from distroute.io.results import Result as Result
    from distroute.io.saved_result import load as load
    from distroute.io.scenario import Scenario as Scenario
    from distroute.negotiation.evaluation.audit import Offers as Offers
    from distroute.negotiation.problem import Problem as Problem
    from distroute.negotiation.radio.availability import Churn as Churn
    from distroute.negotiation.settings import NegotiateSettings as NegotiateSettings
    from distroute.negotiation.storage.trace import read_trace as read_trace
    from distroute.negotiation.users.behaviour import Behaviour as Behaviour
    from distroute.negotiation.users.equity_sums import EquitySums as EquitySums
    from distroute.negotiation.users.responses import Sums as Sums


def _load(name: str) -> Any:
    from coordinator.commands import COMMANDS

    found, command = getattr(import_module(_HOMES[name]), name), COMMANDS.get(name.replace("_", " "))
    return command.documented(found) if command else found


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distroute' has no attribute {name!r}")
    return _load(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
