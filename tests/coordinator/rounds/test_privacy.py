"""Betas stay with their users, and with `privacy_epsilon` even the messages tell little of them."""

import gc

import numpy as np
import polars as pl
import pytest

import distroute
from coordinator.rounds.messaging import router
from distroute.negotiation.users.privacy import Privacy, noisy_betas
from tests.negotiation.samples import random_scenario

RANGE = (0.12, 0.24)
PRIVATE = {
    "value_of_time": 2,
    "max_rounds": 12,
    "starts": 1,
    "route_method": "shortest",
    "privacy_epsilon": 1,
}


@pytest.mark.parametrize("epsilon", [0.3, 1, 3])
def test_no_output_is_more_than_e_to_the_epsilon_times_as_likely_for_one_beta_as_for_another(epsilon):
    count, edges = 400_000, np.geomspace(*RANGE, 21)
    draws = [
        noisy_betas(np.full(count, b), np.arange(count), Privacy(RANGE, epsilon, "5"))
        for b in (0, 0.13, 0.17, 0.22, 9)
    ]
    counts = np.array([np.histogram(noisy, edges)[0] for noisy in draws])
    assert (counts.sum(axis=1) == count).all()
    assert (counts.max(axis=0) / counts.min(axis=0)).max() == pytest.approx(np.exp(epsilon), rel=0.05)
    assert counts[2, 10] > 0.95 * np.exp(epsilon) * counts[2, 0], "the window lies round the true value"


def test_populations_with_the_same_noisy_betas_give_the_same_transcript_and_offers(tmp_path):
    source = random_scenario(1, users=120)
    users = distroute.negotiate(source, workers=0, max_rounds=1).save(tmp_path / "in") / "scenario/users.csv"
    (users.parent / "routes.csv").unlink()
    table, numbers = pl.read_csv(users), np.arange(120)
    beta = np.random.default_rng(0).uniform(*RANGE, (2, 120))
    # A user whose draw ignored its window has the same noisy beta whatever its true one.
    noisy = [noisy_betas(own, numbers, Privacy(RANGE, 1, "0")) for own in beta]
    beta[1] = np.where(noisy[0] == noisy[1], beta[1], beta[0])
    assert (beta[0] != beta[1]).mean() > 0.4
    results = []
    for number, own in enumerate(beta):
        table.with_columns(beta=own).write_csv(users)
        settings = {"value_of_time": 2, "max_rounds": 60, "starts": 2, "trace": True, "privacy_epsilon": 1}
        settings |= {"privacy_seed": 0, "max_detour": None}
        results.append(distroute.negotiate(users.parent, workers=0, **settings))
        assert distroute.verify(results[-1].save(tmp_path / str(number))).valid
    assert (tmp_path / "0/trace.msgpack").read_bytes() == (tmp_path / "1/trace.msgpack").read_bytes()
    assert results[0].pair_offers["incentive"].equals(results[1].pair_offers["incentive"])
    assert results[0].incentive_cost > 0 and results[0].travel_time != results[1].travel_time


def private_run(**settings):
    return distroute.negotiate(random_scenario(1, users=120), **{"workers": 0} | PRIVATE | settings)


def test_the_noise_follows_from_a_secret_that_no_result_holds(tmp_path, ray_session):
    assert not private_run().pair_offers.equals(private_run().pair_offers), "the seed is the same"
    secret = 918273645546372819
    result = private_run(privacy_seed=secret, trace=True)
    assert result.pair_offers.equals(private_run(privacy_seed=secret, workers=2).pair_offers)
    assert result.settings.privacy_seed is None
    files = [path.read_bytes() for path in result.save(tmp_path).rglob("*") if path.is_file()]
    assert not any(form in raw for raw in files for form in (str(secret).encode(), secret.to_bytes(8)))


@pytest.mark.parametrize("other", [Privacy(RANGE, 1.001, "s"), Privacy((0.12, 0.2401), 1, "s")])
def test_one_secret_gives_unrelated_draws_under_other_settings(other):
    beta = np.full(20_000, 0.17)
    first, second = (noisy_betas(beta, np.arange(len(beta)), own) for own in (Privacy(RANGE, 1, "s"), other))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.03


def test_a_users_draw_depends_on_its_number_and_not_on_its_shard():
    beta = np.random.default_rng(0).uniform(*RANGE, 3000)
    some = np.random.default_rng(1).permutation(3000)[:40]
    everyone = noisy_betas(beta, np.arange(3000), Privacy(RANGE, 1, "s"))
    assert len(set(everyone)) == 3000
    assert (noisy_betas(beta[some], some, Privacy(RANGE, 1, "s")) == everyone[some]).all()


def test_a_resumed_run_answers_with_the_noise_that_it_began_with(tmp_path):
    keeping = {"checkpoint": tmp_path, "checkpoint_seconds": 0}
    private_run(privacy_seed=7, max_rounds=3, **keeping)
    with pytest.raises(distroute.InputError, match="other privacy noise"):
        private_run(privacy_seed=8, resume=True, **keeping)
    assert private_run(resume=True, **keeping).pair_offers.equals(private_run(privacy_seed=7).pair_offers)


def test_privacy_keeps_most_of_the_gain():
    exact, private = (
        distroute.demo(workers=0, privacy_epsilon=epsilon, privacy_seed=0) for epsilon in (None, 1)
    )
    gains = [result.baseline_objective - result.objective for result in (exact, private)]
    assert gains[1] > 0.95 * gains[0] and not exact.pair_offers.equals(private.pair_offers)


@pytest.mark.parametrize("secret", range(3))
def test_the_real_payments_stay_within_the_budget(secret):
    settings = {"users": 600, "beta_range": (0.05, 0.6), "seed": 3, "tolerance": 1e-3}
    result = distroute.demo(workers=0, privacy_epsilon=1, privacy_seed=secret, budget=10, **settings)
    assert result.converged and 8.5 < result.incentive_cost <= 10


def held_arrays():
    """Every array that a container of this process refers to."""
    pending, seen = gc.get_objects(), set()
    while pending:
        inside = [
            item for item in gc.get_referents(*pending) if not gc.is_tracked(item) and id(item) not in seen
        ]
        seen.update(map(id, inside))
        yield from (item for item in inside if type(item) is np.ndarray and item.dtype == float)
        pending = [item for item in inside if type(item) in (tuple, dict)]


@pytest.mark.parametrize(("listed", "workers"), [(False, 2), (True, 2), (False, 0)])
def test_no_beta_is_in_the_coordinators_process_or_messages(
    listed, workers, tmp_path, ray_session, monkeypatch
):
    """Without workers the users are in this process, which shows that the search would find them."""
    seed, count = 4242 + listed + workers, 900
    random = np.random.default_rng(seed)
    random.random(1 + count)
    # Kept as bit patterns, which the search passes over.
    secret = random.uniform(*RANGE, count).view(np.int64).copy()
    (tmp_path / "links.csv").write_text(
        "link_id,from_node_id,to_node_id,free_flow_time,capacity\na,1,2,10,300\nb,1,2,15,500\n"
    )
    if listed:
        rows = (f"{n},1,2,{float(bits.view(float))!r}\n" for n, bits in enumerate(secret))
        (tmp_path / "users.csv").write_text("user_id,origin,destination,beta\n" + "".join(rows))
    else:
        (tmp_path / "demand.csv").write_text(f"origin,destination,volume\n1,2,{count}\n")
    found, carried, exchange = [], [], router.Router.exchange

    def search(stage, round=None, **figures):
        if round == 2 or stage == "trying the open network":
            found.extend(a for a in held_arrays() if np.isin(a.ravel().view(np.int64), secret).any())

    def tapped(self, clock, envelopes, **options):
        answers = exchange(self, clock, envelopes, **options)
        carried.extend(envelope.raw for envelope in envelopes)
        carried.extend(
            v.tobytes() for answer in answers for v in vars(answer).values() if isinstance(v, np.ndarray)
        )
        return answers

    monkeypatch.setattr(router.Router, "exchange", tapped)
    result = distroute.negotiate(tmp_path, workers=workers, seed=seed, user_tables="none", progress=search)
    assert result.converged and result.incentive_cost > 0
    assert bool(found) == (workers == 0)
    assert not any(bits.tobytes() in raw for raw in [b"".join(carried)] for bits in secret)
    if listed:
        assert result.pair_offers.equals(distroute.negotiate(tmp_path, workers=0, seed=seed).pair_offers)
