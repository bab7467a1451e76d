"""Every reference run, through the command line."""

import json

import polars as pl
import pytest

from tests.capacity.helpers import flags, within

FORWARD = ["toy", "nguyen-dupuis", "nguyen-dupuis-published", "spillover", "large"]
INVERSE = ["inverse-toy", "inverse-nguyen-dupuis", "inverse-off-diagonal"]
COLUMNS = {
    "link_flow": ("link_flows", "flow"),
    "capacity": ("link_flows", "capacity"),
    "multiplier": ("link_flows", "multiplier"),
    "path_flow": ("route_flows", "flow"),
    "path_cost_with_delay": ("route_flows", "cost_with_delay"),
}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("coordinator.jobs.capacity._render", lambda result: "")


def runs(data, case):
    folder = data / "cases/capacity" / case
    for entry in json.loads((folder / "expected.json").read_text())["runs"]:
        checks = {
            k: (e["value"], e["abs_tol"]) for k, e in entry["expected"].items() if e["abs_tol"] is not None
        }
        yield [folder, "--json", "--workers", 0, *flags(entry["parameters"])], checks


@pytest.mark.parametrize("case", FORWARD)
def test_forward_cases(data, run, tmp_path, case):
    for words, checks in runs(data, case):
        outcome = run("capacity", "solve", *words, "--out", tmp_path / "out")
        summary = json.loads(outcome.stdout)
        assert outcome.exit_code == (3 if checks["status"][0] == "infeasible" else 0)
        for key, (value, tolerance) in checks.items():
            name = key.removeprefix("published_")
            if name in COLUMNS:
                table, column = COLUMNS[name]
                frame = pl.read_csv(tmp_path / f"out/{table}.csv", infer_schema=False)
                cells = dict(zip(frame[:, 0], frame[column], strict=True))
                found = {label: float(cells[label]) for label in value}
            else:
                found = list(map(int, summary[name])) if name == "binding_links" else summary[name]
            assert found == within(value, tolerance), (words, key)


@pytest.mark.parametrize("case", INVERSE)
def test_inverse_cases(data, run, case):
    for words, checks in runs(data, case):
        outcome = run("capacity", "fit", *words)
        summary = json.loads(outcome.stdout)
        assert outcome.exit_code == 0
        assert summary["status"] == ("optimal" if "objective" in checks else "local optimum")
        for key, (value, tolerance) in checks.items():
            if key == "objective_at_most":
                assert summary["objective"] <= value + tolerance
            elif key == "objective_at_least":
                assert summary["objective"] >= summary["lower_bound"] == pytest.approx(value, abs=tolerance)
            elif key == "entries_any_of":
                assert any(summary["entries"] == pytest.approx(one, abs=tolerance) for one in value)
            elif key != "published_entries":  # one of the optima in entries_any_of
                assert summary[key] == pytest.approx(value, abs=tolerance, rel=0), (words, key)
