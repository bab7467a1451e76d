"""Every check of the reference cases, through the command line."""

import json

import polars as pl
import pytest
import tomli_w

CASES = ("toy_deadline", "toy_recharge", "traps", "sioux_falls", "sioux_falls_prism", "borlange")
MENDS = {
    "diverges": "more negative",
    "no_feasible_route": "raise the budget",
    "infeasible_trips": "--drop-infeasible",
    "not_identified": "leave it out of free",
}


def close(got, value, tolerance):
    if isinstance(value, dict):
        return all(close(got[name], item, tolerance) for name, item in value.items())
    return got == value if not tolerance else abs(got - value) <= tolerance * max(1, abs(value))


def settings_of(check):
    settings = dict(check["model"])
    if check["kind"] != "od":
        return settings | {"free": check.get("free", []), "compare": False}
    settings |= {
        key: check[key] for key in ("origin_node", "origin_link", "destination_node") if key in check
    }
    lists = [entry["value"] for name, entry in check["expect"].items() if name.startswith("routes")]
    return settings | ({"routes": [route["links"] for routes in lists for route in routes]} if lists else {})


def figure(name, expected, summary, folder):
    """What the run gave, and what it should have, in the same shape."""
    if name.startswith("routes"):
        found = dict(
            pl.read_csv(folder / "routes.csv", schema_overrides={"link_ids": pl.String})[
                "link_ids", "probability"
            ].rows()
        )
        return found, {" ".join(map(str, route["links"])): route["probability"] for route in expected}
    if name == "link_flows":
        return {
            str(link): flow for link, flow in pl.read_csv(folder / "link_flows.csv")["link_id", "flow"].rows()
        }, expected
    return summary[name.removesuffix("_peer")], expected


@pytest.mark.parametrize("case", CASES)
def test_reference_case(case, data, run, tmp_path, monkeypatch):
    monkeypatch.setattr("distroute.report.choice.render", lambda result: "")  # pages have their own test
    scenario = data / "cases" / "route-choice" / case
    checks = json.loads((scenario / "expected.json").read_text())["checks"]
    for check in (check for check in checks if check["kind"] != "information"):
        config, out, expect = tmp_path / "settings.toml", tmp_path / check["id"], check["expect"]
        config.write_text(tomli_w.dumps({"choice": settings_of(check)}))
        command = "predict" if check["kind"] == "od" else "estimate"
        outcome = run("choice", command, scenario, "--config", config, "--out", out, "--workers", 0, "--json")
        assert outcome.exit_code == (3 if "error" in expect else 0), (check["id"], outcome.stderr)
        summary = json.loads(outcome.stdout)
        if "error" in expect:
            assert summary["status"] == expect["error"]["value"], check["id"]
            assert MENDS[summary["status"]] in outcome.stderr
            ids = expect.get("infeasible_trip_ids", {"value": []})["value"]
            assert summary.get("infeasible_trip_ids", []) == list(map(str, ids))
            continue
        for name, entry in expect.items():
            assert close(*figure(name, entry["value"], summary, out), entry["tol"]), (check["id"], name)
