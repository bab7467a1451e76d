"""Every reference run, through the command line."""

import json

import polars as pl
import pytest

from tests.capacity.helpers import flags, within

COLUMNS = {
    "share": ("route_flows", "nodes", "share"),
    "logit_share": ("route_flows", "nodes", "logit_share"),
    "link_flow": ("link_flows", "link_id", "flow"),
    "fare": ("link_flows", "link_id", "fare"),
}


@pytest.mark.parametrize("case", ["published", "operator", "threshold-gap"])
def test_cases(data, run, tmp_path, monkeypatch, case):
    monkeypatch.setattr("coordinator.jobs.multimodal._render", lambda result: "")
    folder = data / "cases/multimodal" / case
    for entry in json.loads((folder / "expected.json").read_text())["runs"]:
        words = ["--json", "--workers", 0, "--out", tmp_path / "out", *flags(entry["parameters"])]
        outcome = run("multimodal", folder, *words)
        summary = json.loads(outcome.stdout)
        assert outcome.exit_code == (3 if "status" in entry["expected"] else 0)
        for key, expected in entry["expected"].items():
            name, value, tolerance = key.removeprefix("published_"), expected["value"], expected["abs_tol"]
            if tolerance is None:
                continue
            if name in COLUMNS:
                table, label, column = COLUMNS[name]
                frame = pl.read_csv(tmp_path / f"out/{table}.csv", infer_schema=False)
                found = {k: float(v) for k, v in frame.select(label, column).iter_rows() if k in value}
            elif name == "active_routes":
                found, value = sorted(summary[name]), sorted(value)
            else:
                found = summary[name]
            assert found == within(value, tolerance), (entry["name"], key)
