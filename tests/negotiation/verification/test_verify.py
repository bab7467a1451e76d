"""`verify` passes what a negotiation wrote, and fails whatever is then altered."""

import json
import shutil

import polars as pl
import pytest

import distroute
from distroute.io.tables import write_table
from distroute.network.costs import LinkCosts
from tests.negotiation.samples import random_scenario, write_tiny

PROGRAMME = {"participation": 0.7, "logit_scale": 1.5, "path_size": 0.5, "hedge": [2], "budget": 6}
TABLES = ("link_flows", "route_flows", "site_groups", "pair_offers")


@pytest.fixture(scope="module")
def negotiated():
    settings = {"route_method": "shortest", "routes": 2, "max_rounds": 40, "value_of_time": 5}
    return distroute.negotiate(random_scenario(3), workers=0, **settings, **PROGRAMME)


@pytest.fixture(scope="module", params=["csv", "parquet"])
def stored(request, negotiated, tmp_path_factory):
    return negotiated.save(tmp_path_factory.mktemp("stored"), table_format=request.param, report=False)


def failures_with(folder, name, content):
    """The failures while a file holds something else."""
    kept = (folder / name).read_bytes()
    write_table(content, folder / name) if isinstance(content, pl.DataFrame) else (folder / name).write_text(
        content
    )
    try:
        return " ".join(distroute.verify(folder).failures)
    finally:
        (folder / name).write_bytes(kept)


def test_a_programme_with_every_setting_is_valid(negotiated, stored):
    audit = distroute.verify(stored)
    assert audit.failures == () and negotiated.incentive_cost > 0
    assert audit.objective == pytest.approx(negotiated.objective)
    assert "seconds" in audit.not_checked
    assert not any(
        word in name for name in audit.not_checked for word in ("share", "cost", "objective", "envy")
    )


def test_every_altered_figure_fails(negotiated, stored):
    summary = json.loads((stored / "summary.json").read_text())
    skipped = ("format_version", "converged", *distroute.verify(stored).not_checked)
    altered = {
        n: v * 1.01 + 0.03 for n, v in summary.items() if isinstance(v, int | float) and n not in skipped
    }
    assert {"max_envy", "hedged_objective", "share_saved_net_open", "share_worse_off"} <= set(altered)
    found = failures_with(stored, "summary.json", json.dumps(summary | altered))
    assert [name for name in altered if f"gives {name} as" not in found] == []


def test_every_altered_column_and_every_lost_row_fails(negotiated, stored):
    for name in TABLES:
        table = negotiated.tables[name]
        (file,) = (path.name for path in stored.glob(f"{name}.*"))
        last = pl.int_range(pl.len()) == pl.len() - 1
        changes = {
            column.name: pl.when(last)
            .then(pl.lit("x") if column.dtype == pl.String else pl.col(column.name) * 1.001 + 0.001)
            .otherwise(column.name)
            for column in table[:, 1:]
        }
        found = failures_with(stored, file, table.with_columns(**changes))
        assert [column for column in changes if f": {column} is" not in found] == []
        assert "has no row" in failures_with(stored, file, table.head(-1))
        assert failures_with(stored, file, table.reverse()) == ""


def test_an_altered_log_or_logit_scale_fails(negotiated, stored):
    for name in ("rounds", "traffic"):
        (file,) = stored.glob(f"{name}.*")
        altered = negotiated.tables[name].with_columns(pl.col("round") + 1)
        assert "has changed" in failures_with(stored, file.name, altered)
        if file.suffix == ".csv":
            assert failures_with(stored, file.name, file.read_text().replace("\n", "\r\n")) == ""
    summary = json.loads((stored / "summary.json").read_text())
    summary["settings"]["logit_scale"] = 2
    assert "logit_scale" in failures_with(stored, "summary.json", json.dumps(summary))


def test_the_budget_and_those_who_stay_out_are_checked(negotiated, tmp_path):
    folder = negotiated.save(tmp_path, report=False)
    settings = (folder / "scenario/scenario.toml").read_text()
    assert "above the budget" in failures_with(
        folder, "scenario/scenario.toml", settings.replace("budget = 6.0", "budget = 0.01")
    )
    outsider = pl.read_csv(folder / "scenario/users.csv").filter(~pl.col("participates"))["user_id"][0]
    offers = negotiated.offers.with_columns(pl.col("incentive") + 1e-9 * (pl.col("user_id") == str(outsider)))
    assert "does not take part" in failures_with(folder, "offers.csv", offers)


def test_the_solvers_link_costs_are_never_used(stored, monkeypatch):
    """import-linter forbids the direct imports; this covers what the file readers could hand over."""
    monkeypatch.setattr(LinkCosts, "__init__", None)
    assert distroute.verify(stored).valid


def sampled(folder, **settings):
    scenario = write_tiny(
        folder / "in", users=None, demand="origin,destination,volume\n1,3,2\n2,3,1\n1,2,1\n"
    )
    result = distroute.negotiate(
        scenario, workers=0, users=90, participation=0.6, seed=4, max_rounds=30, **settings
    )
    assert result.incentive_cost > 0
    return result.save(folder / "out", report=False)


def test_users_without_a_table_are_drawn_again_block_by_block(tmp_path, monkeypatch):
    monkeypatch.setattr("distroute.negotiation.verification.stored._BLOCK_USERS", 32)
    folder = sampled(tmp_path, user_tables="none")
    assert not (folder / "offers.csv").exists() and distroute.verify(folder).failures == ()
    assert distroute.stress(folder, "scale x2").converged
    offers = pl.read_csv(folder / "pair_offers.csv").with_columns(pl.col("incentive") * 1.01)
    assert "incentive_cost as" in failures_with(folder, "pair_offers.csv", offers)
    settings = (folder / "scenario/scenario.toml").read_text().replace("seed = 4", "seed = 5")
    assert "travel_time as" in failures_with(folder, "scenario/scenario.toml", settings)


@pytest.mark.parametrize("user_tables", ["csv", "none"])
def test_another_behaviour_is_checked_in_part_and_never_imported(user_tables, tmp_path):
    code = tmp_path / "hasty.py"
    code.write_text(
        "import distroute\nclass Hasty(distroute.Behaviour):\n"
        "    def choose(self, offer, time):\n        return self.logit(offer - 1.3 * self.beta * time)\n"
    )
    folder = sampled(tmp_path, behaviour=f"{code}:Hasty", user_tables=user_tables)
    code.write_text("raise SystemExit")
    audit = distroute.verify(folder)
    assert audit.failures == () and audit.max_logit_error is None and audit.max_envy == 0
    assert {"max_logit_error", "share_saved_net_open", "share_worse_off"} <= set(audit.not_checked)
    links = pl.read_csv(folder / "link_flows.csv").with_columns(pl.col("time") * 0.99)
    assert "time is" in failures_with(folder, "link_flows.csv", links)


@pytest.mark.parametrize("load", [10, 100])
def test_a_negotiation_far_above_capacity_is_valid(load, tmp_path):
    folder = write_tiny(tmp_path / "in")
    links = pl.read_csv(folder / "links.csv").with_columns(pl.col("capacity") / load)
    result = distroute.negotiate(distroute.Scenario(folder, links=links), workers=0, max_rounds=30)
    assert distroute.verify(result.save(tmp_path / "out", report=False)).failures == ()


@pytest.mark.parametrize("name", ["link-admm", "link-admm-parquet", "consensus-admm"])
def test_results_of_the_first_release_are_valid_until_altered(data, name, tmp_path):
    folder = shutil.copytree(data / "releases/9c9a50a/stored" / name, tmp_path / name)
    assert distroute.verify(folder).valid
    summary = json.loads((folder / "summary.json").read_text())
    assert "max_envy" in failures_with(folder, "summary.json", json.dumps(summary | {"max_envy": 0.1}))
