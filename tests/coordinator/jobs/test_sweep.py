import json
import shutil

import numpy as np
import polars as pl
import pytest

import distroute
from coordinator.cli.sweep import parse_vary
from distroute import InputError, NoSolutionError
from distroute.choice.settings import ChoiceSettings
from distroute.io.settings import Section, Settings
from distroute.sweeps.grid import make_grid, with_point
from distroute.sweeps.means import mean_curve
from tests.coordinator.cluster.hosts import ROOT

EXAMPLES = ROOT / "examples"


@pytest.fixture
def braess(tmp_path):
    return shutil.copytree(EXAMPLES / "braess", tmp_path / "braess")


@pytest.fixture
def calls(monkeypatch):
    """The toll weights that `assign` is run with. An exception in `calls.raises` takes a run's place."""

    class Calls(list):
        raises = {}  # noqa: RUF012

    def assign(*inputs, **settings):
        seen.append(settings["toll_weight"])
        if seen[-1] in seen.raises:
            raise seen.raises[seen[-1]]
        return real(*inputs, **settings)

    seen, real = Calls(), distroute.assign
    monkeypatch.setattr("coordinator.jobs.assign.assign", assign)
    return seen


def test_a_grid_gives_the_known_figures_and_a_surface(run, braess, tmp_path):
    vary = ("--vary", "toll-weight=0,2", "--vary", "gap=1e-9,1e-10")
    done = run("sweep", "assign", braess, *vary, "--plot", "travel_time", "--out", tmp_path / "out", "--json")
    assert done.exit_code == 0, done.stderr
    assert json.loads(done.stdout)["status"] == "complete"
    table = pl.read_csv(tmp_path / "out" / "points.csv")
    assert table["toll_weight"].to_list() == [0, 0, 2, 2]
    assert table["travel_time"].to_list() == pytest.approx([6 * 92] * 2 + [6 * 83] * 2)
    assert (tmp_path / "out" / "pictures" / "travel_time.png").read_bytes().startswith(b"\x89PNG")
    assert "travel_time by toll_weight and gap" in (tmp_path / "out" / "report.html").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["braess", "out"]


def test_a_two_word_command_with_fixed_flags_on_ray(run, ray_session):
    scenario = EXAMPLES / "nguyen-dupuis"
    done = run("sweep", "capacity", "solve", scenario, "--vary", "alpha=0.5,1", "--rho", 4, "--workers", 2)
    assert done.exit_code == 0, done.stderr
    for alpha in (0.5, 1):
        assert f"{distroute.capacity_solve(scenario, alpha=alpha, rho=4).objective:.8g}" in done.stdout


def test_failed_points_are_recorded_and_tried_again(run, braess, calls, tmp_path):
    calls.raises = {2: NoSolutionError("cannot be", "diverges"), 3: MemoryError("too large")}
    words = ("sweep", "assign", braess, "--vary", "toll_weight=0,-1,2,3,4", "--plot", "travel_time")
    assert run(*words, "--out", tmp_path / "out").exit_code == 4
    table = pl.read_csv(tmp_path / "out" / "points.csv")
    assert table["status"].to_list()[1:4] == ["failed", "diverges", "failed"]
    assert table["travel_time"].is_null().to_list() == [False, True, True, True, False]
    assert "toll_weight = -1" in table["message"][1] and table["message"][3] == "MemoryError: too large"
    run(*words, "--out", tmp_path / "out")
    assert calls == [0, 2, 3, 4, 3]


def test_resumes_where_it_stopped_but_never_reuses_a_stale_point(braess, calls, tmp_path):
    def sweep(scenario=braess, values=(0, 1, 2), **more):
        calls.clear()
        return distroute.sweep("assign", scenario, vary={"toll_weight": values}, checkpoint=tmp_path, **more)

    calls.raises = {2: KeyboardInterrupt()}
    with pytest.raises(KeyboardInterrupt):
        sweep()
    calls.raises = {}
    resumed = sweep()
    assert (calls, resumed.reused) == ([2], 2)
    assert resumed.points.drop("wall_seconds").equals(sweep(resume=False).points.drop("wall_seconds"))
    assert calls == [0, 1, 2]
    assert sweep(values=(2, 5, 0)).reused == 2
    assert sweep(gap=1e-3).reused == 0
    for volume, reused in [(3, 0), (4, 0), (3, 3)]:
        assert sweep(distroute.Scenario(braess, demand={("home", "work"): volume})).reused == reused
    (braess / "demand.csv").write_text("origin,destination,volume\nhome,work,5\n")
    assert sweep().reused == 0


def test_a_long_point_resumes_from_its_own_checkpoint(tmp_path):
    seen = []

    def progress(stage, sweep=None, **figures):
        seen.extend([sweep] if sweep else [])
        if len(seen) == 5 and sweep:
            raise KeyboardInterrupt

    def sweep(**more):
        fixed = {"travellers": 8, "method": "value-iteration", "baselines": False, "checkpoint_seconds": 0}
        result = distroute.sweep("price", EXAMPLES / "braess-pricing", vary={"theta": [0.1]}, **fixed, **more)
        return result.points.drop("wall_seconds")

    with pytest.raises(KeyboardInterrupt):
        sweep(checkpoint=tmp_path, progress=progress)
    assert sweep(checkpoint=tmp_path, progress=progress).equals(sweep())
    assert seen.count(1) == 1 and not list(tmp_path.glob("point-*"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("assign . --vary tol_weight=1,2", "did you mean 'toll_weight'"),
        ("assign . --vary toll_weight", "KEY=V1,V2"),
        ("assign . --vary toll_weight=1,,2", "KEY=V1,V2"),
        ("assign . --vary gap=1 --vary gap=2", "twice"),
        ("assign . --vary gap=1,2 --gap 3", "twice"),
        ("assign . --vary gap=-1,-2", "gap = -1"),
        ("assign . --vary gap=[1,2", "TOML"),
        ("assign missing --vary gap=1", "no such folder"),
        ("assign . --vary gap=1 --out .", "input"),
        ("verify . --vary gap=1", "cannot be swept"),
    ],
)
def test_bad_sweeps(run, braess, monkeypatch, words, message):
    monkeypatch.chdir(braess)
    done = run("sweep", *words.split())
    assert done.exit_code == 2 and message in done.stderr


def test_values_are_read_as_toml():
    parsed = parse_vary(("a=1, 2.5,1e3,ue,true,007,nan", "b=[0,2],[[1],[2]],{x=1,y=2}"))
    assert parsed == {
        "a": [1, 2.5, 1e3, "ue", True, "007", "nan"],
        "b": [[0, 2], [[1], [2]], {"x": 1, "y": 2}],
    }


class Radio(Section):
    loss: float = 0
    jitter: float = 0


class Nested(Settings):
    table = "nested"
    radio: Radio | None = None


def test_keys_reach_into_tables_and_mappings():
    fixed = {"radio": {"jitter": 2}}
    for key in ("radio.loss", "radio-loss"):
        (point,) = make_grid(Nested, {key: [0.1]}, fixed).points()
        assert with_point(fixed, point) == {"radio": {"jitter": 2, "loss": 0.1}}
    (point,) = make_grid(ChoiceSettings, {"beta.left-turn": [-1]}, {}).points()
    assert with_point({}, point) == {"beta": {"left-turn": -1}}
    with pytest.raises(InputError, match=r"did you mean 'radio\.loss'"):
        make_grid(Nested, {"radio.los": [1]}, {})
    with pytest.raises(InputError, match="limit"):
        make_grid(Nested, {"seed": range(200), "radio.loss": range(200)}, {})


def test_over_seeds_it_gives_means_with_intervals_and_keeps_every_round(run, tmp_path):
    words = ["sweep", "demo", "--users", 200, "--max-rounds", 4, "--workers", 0, "--radio-loss", 0.1]
    words += ["--vary", "seed=1,2,3", "--vary", "equity_weight=0,0.1", "--plot", "share_saved_net"]
    done = run(*words, "--out", tmp_path)
    result = distroute.load(tmp_path)
    assert "±" in done.stdout and "0 of 3" in done.stdout
    for row in result.means.to_dicts():
        values = result.points.filter(equity_weight=row["equity_weight"])["share_saved_net"]
        half = 4.302653 * values.std() / 3**0.5  # Student's t for two degrees of freedom, from a table
        wanted = [values.mean(), values.mean() - half, values.mean() + half]
        assert [row[f"share_saved_net{end}"] for end in ("", "_low", "_high")] == pytest.approx(wanted)

    alone = distroute.demo(
        workers=0, users=200, max_rounds=4, radio={"loss": 0.1}, seed=2, equity_weight=0, true_objective=True
    )
    rounds = result.rounds.filter(seed=2, equity_weight=0)
    assert rounds.select(alone.history.columns).equals(alone.history)
    assert rounds["bytes_so_far"][-1] == alone.traffic["bytes"].sum()
    assert rounds["simulated_seconds"].sum() < rounds["seconds_so_far"][-1] <= alone.simulated_seconds
    curves = {f"true_objective_by_{spent}.png" for spent in ("rounds", "bytes", "seconds")}
    assert {path.name for path in (tmp_path / "pictures").iterdir()} == curves | {"share_saved_net.png"}

    run(*words, "--no-report", "--out", tmp_path)
    again = distroute.load(tmp_path)
    assert again.reused == 6 and again.rounds.equals(result.tables["rounds"])


def test_a_mean_curve_holds_the_last_value_of_a_run_that_has_ended():
    short, long = (np.array([1, 3]), np.array([5.0, 3])), (np.array([2, 4, 6]), np.array([7.0, 5, 1]))
    places, mean, low, _ = mean_curve([short, long])
    assert places.tolist() == [2, 3, 4, 6] and mean.tolist() == [6, 5, 4, 2]
    assert mean - low == pytest.approx(12.7062 * np.array([1, 2, 1, 1]), rel=1e-5)


def test_a_sweep_does_not_record_the_secret_of_its_privacy(tmp_path):
    fixed = {"users": 50, "max_rounds": 1, "privacy_epsilon": 1, "privacy_seed": 987654321, "workers": 0}
    folder = distroute.sweep("demo", vary={"budget": [1]}, **fixed).save(tmp_path, report=False)
    assert not any(b"987654321" in path.read_bytes() for path in folder.iterdir())
