import shutil
from pathlib import Path

import polars as pl
import pytest

import distroute

RIVERTOWN = Path(__file__).parents[2] / "examples" / "rivertown"


@pytest.fixture(scope="session")
def town():
    """Rivertown, with traffic on every link that is no part of the demand."""
    links = pl.read_csv(RIVERTOWN / "links.csv").with_columns(background_flow=pl.col("Capacity (veh/h)") / 10)
    return lambda **tables: distroute.Scenario(RIVERTOWN, links=links, **tables)


@pytest.fixture(scope="session")
def negotiated(town):
    return distroute.negotiate(town(), participation=0.25, workers=0)


@pytest.fixture(scope="session")
def _saved(negotiated, tmp_path_factory):
    return negotiated.save(tmp_path_factory.mktemp("negotiated") / "result", report=False)


@pytest.fixture
def stored(_saved, tmp_path):
    """A copy that a test may edit."""
    return Path(shutil.copytree(_saved, tmp_path / "result"))
