import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import distroute
from tests.negotiation.samples import TINY, write_tiny

LINKS, USERS = TINY["links"], TINY["users"]
DEMAND = "origin,destination,volume\n"
ROUTES = "route_id,origin,destination,link_ids\n1,1,2,a\n2,2,3,c\n"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    result = distroute.demo(workers=0)
    return result, result.save(tmp_path_factory.mktemp("demo"))


def test_the_demo_has_congestion_sites_and_a_clear_gain(demo):
    result, folder = demo
    assert result.users > 2000
    assert result.site_groups.height == 2
    assert (result.link_flows["baseline_time"].to_numpy() / result.problem.costs.free_flow_time).max() > 1.5
    assert result.objective < result.baseline_objective - 0.01
    assert distroute.verify(folder).valid


def test_the_report_works_offline_in_a_browser(demo):
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("needs Chromium on PATH")
    from playwright.sync_api import sync_playwright

    result, folder = demo
    asked, errors = [], []
    with sync_playwright() as driver:
        page = driver.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        ).new_page()
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto((folder / "report.html").as_uri())
        assert f"{1 - result.travel_time / result.baseline_travel_time:.1%}" in page.inner_text(".lead")
        assert (
            page.locator("section", has_text="Three guarantees").get_by_role("cell", name="yes").count() == 3
        )
        widths = [figure.bounding_box()["width"] for figure in page.locator("figure > :first-child").all()]
        assert len(widths) == 5, "the map, two Lorenz curves and two of convergence"
        assert min(widths) > 400
        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert [url for url in asked if not url.startswith("data:")] == [(folder / "report.html").as_uri()]
    assert not errors


@pytest.mark.parametrize(
    ("files", "flags", "message"),
    [
        ({"links": None}, [], "links.csv"),
        ({"users": None}, [], "demand.csv"),
        ({"users": USERS + "ed,1,9,1,0.2\n"}, [], "users.csv, row 6: destination '9'"),
        ({"users": USERS + "ed,1,2,1,nan\n"}, [], "users.csv, row 6: beta 'nan'"),
        ({"users": USERS + "ed,1,2,1,-1\n"}, [], "users.csv, row 6: beta '-1'"),
        ({"users": USERS + "ann,1,2,1,1\n"}, [], "users.csv, row 6: user_id 'ann'"),
        ({"users": USERS + "ed,3,1,1,0.2\n"}, [], "3 to 1"),
        ({"links": LINKS + "e,3,1,inf,1,0,1\n"}, [], "links.csv, row 6: free_flow_time 'inf'"),
        ({"links": LINKS + "e,3,1,1,1e-9,1,90\n"}, [], "links.csv, row 6: the link's time overflows"),
        ({"routes": ROUTES + "3,1,3,a z\n"}, [], "routes.csv, row 4: link 'z'"),
        ({"routes": ROUTES + "3,1,3,a d\n"}, [], "routes.csv, row 4: the route is broken"),
        ({"routes": ROUTES}, [], "no route from '1' to '3'"),
        ({"users": None, "demand": DEMAND + "1,1,5\n1,2,0\n"}, [], "no demand"),
        ({"users": None, "demand": DEMAND + "1,2,0.2\n"}, [], "give --users"),
        ({"sites": "group,node_id,weight\ng,2,1\ng,3,2\n"}, [], "sites.csv, row 2: weight '1'"),
        ({}, ["--site", "jobs=7"], "'7' is not a node"),
        ({}, ["--value-of-time", "0"], "value_of_time"),
        ({}, ["--beta-range", "2,1"], "lower end first"),
        ({}, ["--rsus", "5"], "only 4 links"),
        ({}, ["--radio-silent-rsu", "2"], "there are 1 RSUs"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(files, flags, message, tmp_path, run):
    outcome = run("negotiate", write_tiny(tmp_path / "in", **files), "--out", tmp_path / "out", *flags)
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_only_an_earlier_result_is_replaced(tmp_path, run):
    scenario, out = write_tiny(tmp_path / "in"), tmp_path / "out"
    for _ in range(2):
        assert run("negotiate", scenario, "--workers", 0, "--out", out).exit_code == 0
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "mine.txt").write_text("keep")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for source, target in [(scenario, scenario), (scenario, tmp_path / "notes"), (out / "scenario", out)]:
        assert run("negotiate", source, "--workers", 0, "--out", target).exit_code == 2
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_flags_win_over_the_file_and_a_misspelt_key_gets_a_suggestion(tmp_path, run):
    scenario = write_tiny(tmp_path)
    (scenario / "scenario.toml").write_text(
        '[negotiate]\ntime_unit = "hours"\nequity_weight = 1\nstarts = 2\n'
    )
    settings = json.loads(run("negotiate", scenario, "--workers", 0, "--starts", 1, "--json").stdout)[
        "settings"
    ]
    assert (settings["equity_weight"], settings["starts"], settings["value_of_time"]) == (1, 1, 30)
    assert settings["beta_range"] == pytest.approx([7.2, 14.4])
    (scenario / "scenario.toml").write_text("[negotiate.radio]\nlos = 0.1\n")
    assert "did you mean 'loss'" in run("negotiate", scenario).stderr
    (scenario / "scenario.toml").write_text("starts = 2\n[negociate]\nseed = 1\n")
    assert "did you mean [negotiate]" in run("negotiate", scenario).stderr
    assert "'starts' is in no table" in run("negotiate", scenario).stderr


def test_the_summary_accounts_for_all_demand(tmp_path):
    scenario = write_tiny(tmp_path, users=None, demand=DEMAND + "1,3,6.5\n2,2,4\n2,3,3.2\n")
    result = distroute.negotiate(scenario, workers=0, max_detour=None)
    assert (result.demand_read, result.demand_used, result.demand_intrazonal) == pytest.approx((13.7, 9.7, 4))
    assert result.users == 10
    assert not result.offers.equals(distroute.negotiate(scenario, workers=0, max_detour=None, seed=1).offers)


def test_too_few_rounds_exit_4_with_valid_offers(tmp_path, run):
    outcome = run("demo", "--workers", 0, "--max-rounds", 12, "--out", tmp_path)
    assert outcome.exit_code == 4
    assert all(word in outcome.stderr for word in ("round", "objective", "residual"))
    assert distroute.verify(tmp_path).objective < 1.1
    assert run("verify", tmp_path).exit_code == 0


def test_where_nothing_pays_nothing_is_offered(tmp_path):
    result = distroute.negotiate(write_tiny(tmp_path / "in"), workers=0, value_of_time=1e-6)
    assert (result.converged, result.incentive_cost, result.objective) == (True, 0, result.baseline_objective)
    assert "beat the baseline" in " ".join(result.warnings)
    assert "nothing is offered" in (result.save(tmp_path / "out") / "report.html").read_text()


@pytest.mark.parametrize(
    ("column", "change", "failure"),
    [("incentive", -9.0, "negative"), ("preference", 0.01, "from its logit"), ("incentive", 0.5, "envies")],
)
def test_verify_catches_a_changed_offer(column, change, failure, tmp_path, run):
    folder = distroute.negotiate(write_tiny(tmp_path / "in"), workers=0).save(tmp_path / "out")
    offers = pl.read_csv(folder / "offers.csv")
    offers.with_columns(pl.col(column) + change * (pl.col("user_id") == "bo")).write_csv(
        folder / "offers.csv"
    )
    outcome = run("verify", folder)
    assert outcome.exit_code == 3
    assert failure in outcome.stderr


def test_verify_catches_a_flattering_summary_and_a_missing_row(tmp_path, run):
    folder = distroute.negotiate(write_tiny(tmp_path / "in"), workers=0).save(tmp_path / "out")
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"objective": 0.5}))
    assert "objective as 0.5" in distroute.verify(folder).failures[0]
    pl.read_csv(folder / "offers.csv").head(-1).write_csv(folder / "offers.csv")
    assert "lacks a row" in run("verify", folder).stderr


def test_awkward_ids_survive_to_verification(tmp_path):
    users = USERS.replace("ann", "=1+1").replace("bo", "007").replace("cy", "<b>c y</b>")
    scenario = write_tiny(tmp_path / "in", users=users, links=LINKS.replace("\na,", "\n-a 100%,"))
    result = distroute.negotiate(scenario, workers=0, sites={"<i>$x^$": [3]})
    assert set(result.offers["user_id"]) == {"=1+1", "007", "<b>c y</b>", "di"}
    for table_format in ("csv", "parquet"):
        assert distroute.verify(result.save(tmp_path / table_format, table_format=table_format)).valid
    assert "<i>" not in (tmp_path / "csv" / "report.html").read_text()


def test_a_result_checkpoint_and_trace_of_format_1_still_open(tmp_path):
    stored = Path(__file__).with_name("stored_format_1")
    audit, rounds = distroute.verify(stored), []
    assert audit.valid
    resumed = distroute.negotiate(
        stored / "scenario",
        workers=0,
        resume=True,
        checkpoint=shutil.copytree(stored / "checkpoint", tmp_path / "checkpoint"),
        progress=lambda stage, round=None, **figures: round and rounds.append(round),
    )
    assert rounds[0] == 3
    assert resumed.objective == pytest.approx(audit.objective, abs=1e-5)
    assert {record["record"] for record in distroute.read_trace(stored)} == {"message", "fates"}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("plain", {}),
        ("802.11p", {"radio": {"technology": "802.11p"}, "rsus": 3, "budget": 1.0, "participation": 0.8}),
    ],
)
def test_a_checkpoint_of_format_2_still_resumes(name, settings, tmp_path):
    stored, rounds = Path(__file__).with_name("stored_format_2"), []
    whole = distroute.negotiate(stored / "scenario", workers=0, logit_scale=1, max_detour=None, **settings)
    resumed = distroute.negotiate(
        stored / "scenario",
        workers=0,
        resume=True,
        checkpoint=shutil.copytree(stored / name, tmp_path / "checkpoint"),
        progress=lambda stage, round=None, **figures: round and rounds.append(round),
        **settings,
    )
    assert rounds[0] == 4 and resumed.converged
    assert resumed.objective == pytest.approx(whole.objective, abs=1e-5)


def test_a_checkpoint_of_format_1_resumes_in_the_time_unit_that_it_began_with(tmp_path):
    copy = shutil.copytree(Path(__file__).with_name("stored_format_1"), tmp_path / "copy")
    for name, old, new in (
        ("scenario.toml", 'time_unit = "minutes"', ""),
        ("links.csv", "free_flow_time", "free_flow_time (h)"),
    ):
        (copy / "scenario" / name).write_text((copy / "scenario" / name).read_text().replace(old, new))
    assert distroute.negotiate(copy / "scenario", workers=0).settings.time_unit == "hours"
    resumed = distroute.negotiate(copy / "scenario", workers=0, resume=True, checkpoint=copy / "checkpoint")
    assert resumed.converged and resumed.settings.time_unit == "minutes"


def test_scale_measures_every_point(tmp_path, run, ray_session):
    scenario = write_tiny(tmp_path / "in", users=None, demand=DEMAND + "1,3,6\n2,3,3\n")
    outcome = run("scale", scenario, "--users", "1e2,1e3", "--workers", "0,1", "--out", tmp_path / "out")
    points = pl.read_csv(tmp_path / "out" / "points.csv")
    assert outcome.exit_code == 0
    assert points.select("users", "workers").rows() == [(100, 0), (100, 1), (1000, 0), (1000, 1)]
    assert points["round_bytes_users"][2] == pytest.approx(10 * points["round_bytes_users"][0], rel=0.01)
    assert points["peak_bytes_users"][2] > points["peak_bytes_users"][0]
    assert (points["round_seconds"] > points["round_seconds_groups"]).all()


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from coordinator.cli.main import cli\n"
        "for words in ['--help'], ['negotiate', '--help']: cli(words, standalone_mode=False)\n"
        "sys.exit(' '.join({'ray', 'numba', 'matplotlib', 'polars'} & set(sys.modules)) or None)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=os.environ)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_checkpoint_of_format_3_still_resumes(tmp_path):
    scenario, rounds = Path(__file__).with_name("stored_format_2") / "scenario", []
    settings = {"workers": 0, "logit_scale": 1, "max_detour": None}
    resumed = distroute.negotiate(
        scenario,
        resume=True,
        checkpoint=shutil.copytree(Path(__file__).with_name("stored_format_3") / "plain", tmp_path / "kept"),
        progress=lambda stage, round=None, **figures: round and rounds.append(round),
        **settings,
    )
    assert rounds[0] == 4 and resumed.converged
    assert resumed.objective == pytest.approx(distroute.negotiate(scenario, **settings).objective, abs=1e-5)
