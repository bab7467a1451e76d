import json

import numpy as np
from pytest import approx

import distroute
from distroute.choice.experiments.designs import RandomGraph

SMALL = {"sizes": [30], "graphs": 2, "trials": 1}


def test_random_graphs_are_acyclic_and_join_the_pair():
    for seed in range(20):
        graph = RandomGraph.draw(20, np.random.default_rng(seed))
        assert not np.tril(graph.linked).any()
        assert np.linalg.inv(np.eye(20) - graph.linked)[0, -1] > 0.5  # the number of routes


def test_the_gain_fades_as_the_deadline_loosens():
    result = distroute.choice_experiment("deadline", **SMALL, deadlines=[0.01, 0.5, 1.2])
    assert result.skipped_trials >= 2
    assert result.test_improvement["0.5"] > 0.5
    assert result.test_improvement["1.2"] == approx(0, abs=1e-3)


def test_recharging_improves_the_fit():
    assert distroute.choice_experiment("recharge", **SMALL).test_improvement["30"] > 0


def test_the_result_may_have_the_experiments_name(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = "--sizes", 30, "--graphs", 1, "--trials", 1, "--out", "recharge"
    assert run("choice", "experiment", "recharge", *words).exit_code == 0
    assert (tmp_path / "recharge" / "trials.csv").exists()


def test_sioux_falls_comes_near_the_published_table(run, data, tmp_path):
    network = data / "networks" / "tntp" / "SiouxFalls"
    words = "--trials", 1, "--link-budgets", "10,25", "--out", tmp_path / "r", "--json"
    summary = json.loads(run("choice", "experiment", "sioux-falls", network, *words).stdout)
    assert summary["test_score"] == approx({"10": -4.70, "25": -23.90}, abs=0.15)
    assert (tmp_path / "r" / "trials.csv").read_text().count("diverges") == 2
    assert run("choice", "experiment", "sioux-falls").exit_code == 2
