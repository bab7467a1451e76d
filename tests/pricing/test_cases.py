"""Every value of the reference cases, as a user would obtain it. The two largest are in the benchmark."""

import json
from functools import cache

import numpy as np
import pytest

import distroute

CASES = [
    *(
        "two_link_no_toll",
        "two_link_marginal_toll",
        "two_link_variants",
        "two_link_budget",
        "two_link_probit",
    ),
    *(
        "braess_50",
        "braess_100",
        "braess_150",
        "braess_200",
        "two_pairs",
        "four_parallel_10",
        "near_periodic",
    ),
    *("skew_braess_8_variants", "skew_braess_8_budget", "skew_braess_8_link_tolls", "skew_braess_4_memory"),
]
VARIANTS = {
    "target_probability": {"objective": "target"},
    "target_probability_no_toll_at_target": {"objective": "target", "no_toll_at_target": True},
    "squared_deviation": {"objective": "reliability"},
}


def obtain(key, case, solve):
    name, _, at = key.partition("@")
    if name in ("cells", "aggregate_gain", "lifted_tstt"):
        return solve(delta=int(at), baselines=False, mixing=False, static_tolls=None).summary[name]
    if name == "tv_distance":
        return solve().tv_distance_from_day_1[int(at) - 1]
    if name == "policy":
        tolls = {
            state: distroute.tolls(solve(), state).tolls
            for state in solve().policy[:, :-1].select("^count.*$").rows()
        }
        return [[list(state), [toll - min(row) for toll in row]] for state, row in tolls.items()]
    if name == "discounted_cost_from_target_state":
        return solve(discount=case["inputs"]["discount"]).summary[name]
    if name == "max_revenue" or at:
        try:
            return solve(min_revenue=float(at or 0)).summary[name]
        except distroute.NoSolutionError as error:
            assert error.details["max_revenue"] == pytest.approx(case["expected"]["max_revenue"]["value"])
            return error.status
    return solve(**VARIANTS.get(name, {})).summary[name]


@pytest.mark.parametrize("name", CASES)
def test_case(data, name):
    case = next(
        c for c in json.loads((data / "cases/pricing/cases.json").read_text())["cases"] if c["id"] == name
    )
    inputs = {k: v for k, v in case["inputs"].items() if k not in ("deltas", "revenue_targets", "discount")}

    @cache
    def solve(**changes):
        result = distroute.price(workers=0, days=0, **(case["network"] | inputs | changes))
        assert result.converged
        return result

    for key, wanted in [*case["expected"].items(), *case.get("published", {}).items()]:
        if "erratum" not in wanted:
            found, value = obtain(key, case, solve), wanted["value"]
            if key == "policy" or isinstance(value, str | bool):
                assert found == value, key
            else:
                limits = {"rtol": wanted.get("rtol", 0), "atol": wanted.get("atol", 0)}
                np.testing.assert_allclose(found, value, err_msg=key, **limits)
