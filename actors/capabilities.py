"""What a protocol declares about itself. The platform asks these, and never the protocol's name."""

from collections.abc import Mapping
from typing import Any, ClassVar

from distroute.arrays import Ints
from distroute.io.settings import Section
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings


class ProtocolOptions(Section):
    """A protocol's own settings, declared as the fields of a Pydantic model.

    They are given in `[negotiate.options]`, as `--option NAME=VALUE`, or as `options={...}`. A result
    stores them, and a sweep varies them as `options.NAME`. The protocol and its parties read `self.options`.
    """

    table: ClassVar[str] = "negotiate.options"


class Capabilities:
    """The class attributes of a `Protocol` that say what it can do and what it needs.

    Attributes:
        Options: A subclass of `ProtocolOptions`, if the protocol has settings of its own.
        summary_figures: The names of its fields or properties that go into the result's summary. They are
            read when a start has ended.
        default_settings: Its own defaults for the platform's settings, by names such as `"tolerance"` and
            `"radio.answers"`. One in a table applies only if that table is given.
        unsupported: The platform's settings that it cannot honour, and that must keep their defaults.
        falls_back_to_zero: Whether offers that are no better than none give way to zero offers.
        emulates_radio: Whether its parties have their own channels, so the platform need not add loss.
        personal_offers: Whether it ends with `PersonalOffers`. Only then does `problem` have the betas.
        minimises: What it lowers, in words, if that is not J. A result that is worse than no offers says so.
    """

    Options: ClassVar[type[ProtocolOptions]] = ProtocolOptions
    summary_figures: ClassVar[tuple[str, ...]] = ()
    default_settings: ClassVar[Mapping[str, Any]] = {}
    unsupported: ClassVar[tuple[str, ...]] = ()
    falls_back_to_zero: ClassVar[bool] = False
    emulates_radio: ClassVar[bool] = False
    personal_offers: ClassVar[bool] = False
    minimises: ClassVar[str | None] = None

    @classmethod
    def admit(cls, problem: Problem, settings: NegotiateSettings, link_rsu: Ints) -> None:
        """Raise InputError if the protocol cannot run this problem. It is asked before Ray starts."""

    @classmethod
    def default_starts(cls, problem: Problem, settings: NegotiateSettings) -> int:
        """The number of starts, where the setting `starts` is not given."""
        return 1
