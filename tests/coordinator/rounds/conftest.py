import shutil
from pathlib import Path

import pytest

from actors.protocols.link_admm import protocol as link_admm
from coordinator.rounds import deployment
from coordinator.rounds.hosting import ray_hosts
from distroute.negotiation import problem
from distroute.network import stored_routes

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture(scope="session")
def examples(tmp_path_factory):
    """Copies outside the checkout, where no worker could import them."""
    folder = tmp_path_factory.mktemp("elsewhere")
    for file in (*EXAMPLES.glob("protocols/*.py"), *EXAMPLES.glob("behaviours/*.py")):
        shutil.copy(file, folder)
    names = {
        "marginal_prices": "MarginalPrices",
        "gossip": "Gossip",
        "inertia": "Inertia",
        "misreporting": "Misreporting",
    }
    return {name: f"{folder / file}.py:{name}" for file, name in names.items()}


@pytest.fixture
def hosts(monkeypatch, ray_session):
    """Each run's hosts on Ray, in order."""
    made, original = [], ray_hosts.RayHosts.__init__
    monkeypatch.setattr(
        ray_hosts.RayHosts, "__init__", lambda self, *a: made.append(self) or original(self, *a)
    )
    return made


@pytest.fixture
def spread_over(monkeypatch):
    """Makes a run with workers=0 use this many hosts, all in this process."""
    original = deployment.Deployment.__init__

    def use(count):
        monkeypatch.setattr(
            deployment.Deployment, "__init__", lambda self, r, _, *a: original(self, r, count, *a)
        )

    return use


@pytest.fixture
def as_region(monkeypatch):
    def begin():
        monkeypatch.setattr(problem, "_MANY_PAIRS", 0)
        monkeypatch.setattr(link_admm, "MOST_FACTORISED", 0)
        monkeypatch.setattr(stored_routes, "_LEAST_WORK", 0)
        monkeypatch.setattr(stored_routes, "_PART_WORK", 4000)

    return begin
