"""The opening sentences of a negotiation, and the picture of a sweep over budgets."""

from dataclasses import replace

import pytest

import distroute
from distroute.report.sentences import about_comparison, about_negotiation, percent
from tests.negotiation.samples import write_tiny

DEMAND = "origin,destination,volume\n1,3,2\n2,3,1\n1,2,1\n"


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return write_tiny(tmp_path_factory.mktemp("tiny"), users=None, sites=None, demand=DEMAND)


@pytest.fixture(scope="module")
def result(scenario):
    return distroute.negotiate(scenario, workers=0, users=40, currency="EUR")


def test_the_sentences_give_hours_money_and_the_sample(result):
    figures = {"baseline_travel_time": 6000.0, "travel_time": 5400.0, "incentive_cost": 120.0}
    shares = {"share_saved": 0.1, "share_saved_net": 0.06, "share_saved_net_open": -0.01}
    text = " ".join(
        about_negotiation(replace(result, **figures, **shares, windfall_share=0.7, share_worse_off=0.05))
    )
    for words in (
        "save 10 hours of travel, 10% of the total, and pay 120 EUR",
        "an hour worth 30 EUR, the net benefit is 180 EUR, or 6.0%",
        "Each hour saved costs 12 EUR",
        "a net loss of 1.0%",
        "70% is windfall",
        "5.0% of the travellers worse off",
        "a sample of 40 travellers, who stand for 4 trips",
        "12 EUR is paid",
    ):
        assert words in text
    assert "tiny" not in text and "tiny" in " ".join(about_negotiation(replace(result, share_saved_net=4e-4)))


def test_they_say_what_limits_the_figures(scenario, result):
    def said(**changes):
        return " ".join(about_negotiation(replace(result, **changes)))

    assert "stopped before" in said(converged=False) and "stopped before" not in said()
    assert "budget of 5 EUR holds for the sample" in said(
        settings=result.settings.model_copy(update={"budget": 5})
    )
    compared = distroute.compare(scenario, workers=0, users=40)
    for share, is_said in ((0.0, False), (0.03, True)):
        text = " ".join(about_comparison(replace(compared, share_avoiding_tolls=share)))
        assert ("3.0% of them would have another" in text) == ("same routes" in text) == is_said


def test_a_small_share_does_not_read_as_none_nor_a_large_one_as_all():
    assert [percent(x) for x in (0, 3e-4, 0.026, 0.998, 1)] == ["0%", "0.030%", "2.6%", "over 99%", "100%"]


def test_the_terminal_and_the_page_open_with_them(scenario, run, tmp_path):
    done = run("negotiate", scenario, "--workers", 0, "--currency", "<b>", "--out", tmp_path / "out")
    assert done.stdout.startswith("The offers save") and "all 4 travellers" in " ".join(done.stdout.split())
    page = (tmp_path / "out/report.html").read_text()
    assert (
        "The offers save" in page
        and "has not been stressed" in page
        and "<b>" not in page.split("The offers")[1][:300]
    )


def test_a_sweep_over_budgets_draws_saving_against_spending(scenario, result, tmp_path):
    budgets = [0, result.incentive_cost / 3, 10 * result.incentive_cost]
    swept = distroute.sweep(
        "negotiate", scenario, vary={"budget": budgets}, plot="objective", users=40, workers=0
    )
    assert swept.points["incentive_cost"].to_list() == pytest.approx(
        [*budgets[:2], result.incentive_cost], rel=0.02
    )
    folder = swept.save(tmp_path / "out")
    assert (folder / "pictures/saving_against_spending.png").exists()
    assert "Saving against spending" in (folder / "report.html").read_text()
