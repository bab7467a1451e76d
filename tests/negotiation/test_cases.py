import json

import pytest

import distroute
from tests.negotiation.samples import check_offers

CASES = ["sioux-falls-362", "anaheim-995", "chicago-1932", "sioux-falls-36060"]


@pytest.mark.parametrize("name", CASES)
def test_default_settings_match_the_centralised_solver(name, data, tmp_path, run):
    case = data / "cases" / "negotiation" / name
    outcome = run("negotiate", case, "--workers", 0, "--out", tmp_path, "--json")
    summary, verdict = json.loads(outcome.stdout), check_offers(data, case, tmp_path)
    assert outcome.exit_code == 0
    assert verdict["valid"]
    assert summary["objective"] == pytest.approx(verdict["objective"], rel=1e-8)
    assert verdict["share_of_centralised_gain"] >= 0.999
    assert summary["rounds"] <= 150


def test_more_starts_find_a_better_optimum(data):
    case = data / "cases" / "negotiation" / "sioux-falls-362"
    one, several = (distroute.negotiate(case, workers=0, starts=starts) for starts in (1, 6))
    assert several.history["start"].n_unique() == 6
    assert several.objective <= one.objective
    assert several.objective < json.loads((case / "expected.json").read_text())["best_known_objective"] + 1e-4


@pytest.mark.parametrize("name", CASES[:3])
def test_a_fifth_of_the_messages_may_be_lost(name, data, tmp_path):
    case = data / "cases" / "negotiation" / name
    perfect, lossy = (distroute.negotiate(case, workers=0, radio=radio) for radio in (None, {"loss": 0.2}))
    assert 2 - lossy.objective >= 0.95 * (2 - perfect.objective)
    assert check_offers(data, case, lossy.save(tmp_path))["valid"]


def test_sampling_from_tntp_gives_a_result_that_is_its_own_scenario(data, tmp_path, run):
    network = data / "networks" / "tntp" / "SiouxFalls"
    # Closing can take a second negotiation from the first one's offers, which a rerun would not repeat.
    sites = ["--site", "jobs=8,11", "--site", "clinics=10", "--route-method", "equilibrium"]
    first = run("negotiate", network, "--users", "2e3", *sites, "--workers", 0, "--out", tmp_path / "a")
    again = run("negotiate", tmp_path / "a" / "scenario", "--workers", 0, "--out", tmp_path / "b")
    assert (first.exit_code, again.exit_code) == (0, 0)
    assert (tmp_path / "a" / "offers.csv").read_bytes() == (tmp_path / "b" / "offers.csv").read_bytes()
    assert check_offers(data, tmp_path / "a" / "scenario", tmp_path / "a")["users"] == 2000
    capacity = float((tmp_path / "a" / "scenario" / "links.csv").read_text().splitlines()[1].split(",")[4])
    assert capacity == pytest.approx(25900.20064 * 2000 / 360600)
