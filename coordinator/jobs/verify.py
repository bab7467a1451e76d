"""`distroute verify`."""

from os import PathLike
from pathlib import Path

from distroute.io.results import read_summary
from distroute.io.scenario import Scenario
from distroute.io.settings import load_settings
from distroute.negotiation.reading import read_problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.verification import Verification, recompute


def verify(result: str | PathLike[str]) -> Verification:
    """Recompute a stored negotiation's guarantees and figures from its files; see `valid` and `failures`."""
    folder = Path(result)
    summary = read_summary(folder, "negotiate")
    scenario = Scenario(folder / "scenario")
    for name in ("users", "routes"):
        scenario.table(name)  # a missing one must not be sampled or generated in its stead
    settings = load_settings(NegotiateSettings, None, folder / "scenario" / "scenario.toml", {})
    figures = recompute(folder, read_problem(scenario, settings)[0], summary)
    status = "valid" if figures["valid"] else "invalid"
    return Verification(status=status, **figures, settings=settings, sources=(folder,), report=_render)


def _render(result: Verification) -> str:
    from distroute.report.page import Part, Tile, number, render_page

    tiles = [Tile(name.replace("_", " "), number(getattr(result, name))) for name in result.headline]
    lead = (
        "Every guarantee holds, and the summary agrees with the files."
        if result.valid
        else "The result fails."
    )
    return render_page(
        result, "Audit of a negotiation", lead, tiles, [Part("Failure", f) for f in result.failures]
    )
