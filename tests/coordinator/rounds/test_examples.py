"""The example protocols and behaviours, which have no code for Ray, the radio or checkpoints."""

import ast
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

import distroute
from tests.coordinator.rounds.conftest import EXAMPLES
from tests.coordinator.rounds.runs import interrupted, same
from tests.negotiation.samples import check_offers, random_scenario, write_tiny

demo = partial(distroute.demo, users=200, rsus=4, tolerance=1e-3)


@pytest.mark.parametrize("name", ["MarginalPrices", "Gossip"])
def test_a_protocol_saves_time_and_survives_loss_a_killed_actor_and_a_resume(
    name, examples, hosts, data, tmp_path
):
    import ray

    run = partial(demo, protocol=examples[name], radio={"loss": 0.2, "jitter": 0.01})
    calm = run(workers=0)
    assert calm.converged and calm.share_saved > 0.01
    assert calm.traffic.filter(party="rsus")["lost"].sum() > 0
    folder = calm.save(tmp_path / "out")
    assert check_offers(data, folder / "scenario", folder)["valid"]
    assert distroute.verify(folder).valid

    def kill(stage, round=None, **figures):
        if stage == "negotiating" and round == 5:
            ray.kill(hosts[0].actors[1])

    run = partial(run, max_rounds=20)
    calm = run(workers=0)
    assert same(run(workers=2, progress=kill), calm)
    assert hosts[0].replacements == 1
    resumed, rounds = interrupted(
        run, lambda _, at: at.get("round") == 9, workers=0, checkpoint=tmp_path / "kept"
    )
    assert same(resumed, calm) and rounds == calm.rounds - 8


@pytest.mark.parametrize(("name", "share"), [("Gossip", 0.999), ("MarginalPrices", 0.85)])
def test_an_example_comes_near_the_saving_of_link_admm(name, share, examples, data):
    run = partial(
        distroute.negotiate, data / "cases/negotiation/sioux-falls-36060", workers=0, equity_weight=0
    )
    assert run(protocol=examples[name]).share_saved_net > share * run().share_saved_net > 0


def test_gossip_sends_the_coordinator_nothing(examples, tmp_path):
    result = demo(protocol=examples["Gossip"], workers=0, max_rounds=3, trace=True)
    records = [r for r in distroute.read_trace(result.save(tmp_path)) if r["record"] == "message"]
    ends = {
        (r["sender"].split("/")[0], r["receiver"].split("/")[0])
        for r in records
        if r["kind"] in ("Prices", "Flows")
    }
    assert ends == {("rsus", "groups"), ("groups", "rsus")}
    assert set(result.traffic.filter(stage="round")["party"]) == {"users", "groups", "rsus"}


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*/*.py")), ids=lambda file: file.stem)
def test_an_example_is_short_and_uses_only_public_names(file):
    source = file.read_text()
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert {getattr(node, "module", node.names[0].name) for node in imports} == {"numpy", "distroute"}
    assert len(source.splitlines()) <= 80


def test_users_with_inertia_choose_by_their_own_rule_at_the_times_that_they_cause(examples, tmp_path):
    result = distroute.negotiate(
        write_tiny(tmp_path / "in"),
        workers=0,
        value_of_time=2,
        max_detour=None,
        behaviour=examples["Inertia"],
    )
    assert result.converged and result.incentive_cost > 0
    rows = result.offers.join(
        result.route_flows.select("route_id", "time"), on="route_id", maintain_order="left"
    )
    # Against logit, only the utility of Ann's habit may differ, and by at most 6 minutes' worth.
    ann = rows.filter(user_id="ann")
    bonus = np.log(ann["preference"] / softmax(ann["incentive"] - 0.15 * ann["time"])).to_numpy()
    low, middle, habit = np.sort(bonus)
    assert low == pytest.approx(middle, abs=1e-8) and 1e-3 < habit - middle < 0.15 * 6
    folder = result.save(tmp_path / "out")
    assert "behaviour" not in tomllib.loads((folder / "scenario/scenario.toml").read_text())["negotiate"]
    assert distroute.verify(folder).valid


def test_a_behaviour_that_is_logit_in_disguise_gives_the_offers_of_logit():
    class Plain(distroute.Behaviour):
        def choose(self, offer, time):
            return softmax(self.scale * (offer - self.beta * time) + self.utility, axis=1)

    settings = {"workers": 0, "value_of_time": 2, "logit_scale": 1.5, "participation": 0.7, "path_size": 1}
    logit, plain = (
        distroute.negotiate(random_scenario(1), behaviour=kind, **settings) for kind in ("logit", Plain)
    )
    assert logit.incentive_cost > 0
    assert plain.offers["incentive"].to_numpy() == pytest.approx(
        logit.offers["incentive"].to_numpy(), abs=1e-3
    )


def test_liars_change_the_offers_but_drive_by_their_true_betas(examples, data, tmp_path, ray_session):
    settings = {"value_of_time": 2, "route_method": "shortest"}
    run = partial(distroute.negotiate, random_scenario(1), **settings)
    honest, lying = run(workers=0), run(workers=2, behaviour=examples["Misreporting"])
    assert lying.objective > honest.objective + 1e-6
    assert check_offers(data, lying.save(tmp_path) / "scenario", tmp_path)["valid"]


def test_one_sweep_compares_protocols_and_behaviours(examples, tmp_path):
    vary = {
        "protocol": ["link-admm", examples["MarginalPrices"]],
        "behaviour": ["logit", examples["Misreporting"]],
    }
    points = distroute.sweep(
        "negotiate", write_tiny(tmp_path), vary=vary, workers=0, value_of_time=2, tolerance=1e-3
    ).points
    assert points["status"].to_list() == ["converged"] * 4
    assert points.select("share_saved_net", "rounds", "bytes_per_user").n_unique() == 4


def test_an_edited_protocol_is_neither_resumed_nor_reused(examples, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(Path(examples["Gossip"].rpartition(":")[0]).read_text())
    settings = {"protocol": f"{file}:Gossip", "workers": 0, "max_rounds": 2}
    scenario = write_tiny(tmp_path / "in")
    distroute.negotiate(scenario, checkpoint=tmp_path / "kept", checkpoint_seconds=0, **settings)
    sweep = partial(
        distroute.sweep, "negotiate", scenario, vary={"seed": [1]}, checkpoint=tmp_path / "swept", **settings
    )
    assert (sweep().reused, sweep().reused) == (0, 1)
    file.write_text(file.read_text().replace("0.01 * self.users", "0.02 * self.users"))
    assert sweep().reused == 0
    with pytest.raises(distroute.InputError, match="another scenario or other settings"):
        distroute.negotiate(scenario, checkpoint=tmp_path / "kept", resume=True, **settings)


def test_a_habit_among_equally_quick_routes_is_the_same_in_the_result_and_its_tables(examples, tmp_path):
    result = distroute.negotiate(
        EXAMPLES / "rivertown", users=300, behaviour=examples["Inertia"], workers=0, max_rounds=10
    )
    assert distroute.verify(result.save(tmp_path / "result")).converged
