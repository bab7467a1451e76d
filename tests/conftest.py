import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import distroute
from coordinator.cli.main import cli

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of reference cases and real networks, which the project may not ship."""
    folder = Path(os.environ.get("DISTROUTE_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip("reference data not found; set DISTROUTE_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def ray_session():
    """One Ray for all tests; a job called with workers=1 or 2 runs in it."""
    with distroute.session(workers=2):
        yield


@pytest.fixture
def run():
    """Run the command line in this process; the outcome has exit_code, stdout and stderr."""
    return lambda *words: CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """In parallel runs a folder stays in one process, so its kernels compile once and clusters take turns."""
    for item in items:
        folders = item.path.relative_to(Path(__file__).parent).parts
        # These would make the groups of their parents too long to share out evenly.
        group = next((name for name in ("consensus_admm", "rounds", "cli") if name in folders), folders[0])
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("DISTROUTE_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which DISTROUTE_NO_SKIPS forbids: {report.longrepr}"
    return report
