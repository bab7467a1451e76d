"""How a solver says where it is."""

from typing import Protocol


class Progress(Protocol):
    def __call__(self, stage: str, **figures: float) -> None:
        """Called often, such as `progress("negotiating", round=12, objective=1.03)`."""


def silent(stage: str, **figures: float) -> None:
    """Shows nothing."""
