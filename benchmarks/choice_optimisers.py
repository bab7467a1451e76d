"""The estimator's trust region beside SciPy's optimisers in its place.

`python -m benchmarks.choice_optimisers`. Only the steps between two true Hessians change: the scaling, the
stages, the stopping test and the errors stay. A cell gives the likelihoods evaluated, the processor time, and
the fits whose status or log-likelihood differs from ours.
"""

import json
import time
import warnings
from contextlib import ExitStack, suppress
from functools import partialmethod
from unittest.mock import patch

import numpy as np
from scipy.optimize import BFGS, minimize

import distroute
from benchmarks.measure import DATA, header, row
from distroute.choice.estimation.maximiser import Maximiser

METHODS = ("BFGS", "trust-constr", "trust-exact")


def scipy_steps(self, point, at, matrix, radius, history, limits, *, method):
    """SciPy works in coordinates in which the true Hessian is the identity, so it starts from that."""
    size, best = len(self.free), [point, at]
    basis = np.linalg.inv(np.linalg.cholesky(matrix)).T
    steps = min(15 + size, limits.max_iterations + 1 - len(history))
    if not size or steps < 1:
        return point, at, radius
    model, last = BFGS("damp_update", init_scale=1.0), []
    model.initialize(size, "hess")

    def objective(step):
        there = self.evaluate(self._moved(point, basis @ step))
        if there is None:
            return np.inf, np.zeros(size)
        return at.value - there.value, -(there.gradient[self.free] / self.size) @ basis

    def hessian(step):
        value, gradient = objective(step)
        if np.isfinite(value):
            if last:
                model.update(step - last[0], gradient - last[1])
            last[:] = step, gradient
        return model.get_matrix()

    def record(intermediate_result):
        moved = self._moved(point, basis @ intermediate_result.x)
        if (there := self.evaluate(moved)) and not np.array_equal(moved, best[0]):
            best[:] = moved, there
            history.append(there.value)

    first = min(radius / np.linalg.norm(basis, 2), 1e6)
    hess, options = {
        "BFGS": (None, {"norm": 2}),
        "trust-constr": (model, {"initial_tr_radius": first, "xtol": 1e-14}),
        "trust-exact": (hessian, {"initial_trust_radius": first, "max_trust_radius": 1e9}),
    }[method]
    options |= {"gtol": np.sqrt(limits.tolerance / 10), "maxiter": steps}
    with warnings.catch_warnings(action="ignore"):
        minimize(
            objective, np.zeros(size), jac=True, method=method, hess=hess, callback=record, options=options
        )
    return *best, radius


def reference_cases():
    for path in sorted((DATA / "cases/route-choice").glob("*/expected.json")):
        for check in json.loads(path.read_text())["checks"]:
            if check["kind"] == "estimate":
                settings = check["model"] | {"free": check["free"], "compare": False, "workers": 0}
                try:
                    fit = distroute.choice_estimate(path.parent, **settings)
                    yield fit.status, fit.mean_log_likelihood
                except distroute.NoSolutionError as error:
                    yield error.status, None


def experiment(*arguments, **settings):
    trials = distroute.choice_experiment(*arguments, workers=0, trials=2, **settings).trials
    trials = trials.drop_nulls("unconstrained_status")
    return (
        trials["status", "fit_score"].rows()
        + trials["unconstrained_status", "unconstrained_fit_score"].rows()
    )


WORK = {
    "reference cases": lambda: list(reference_cases()),
    "deadline experiment": lambda: experiment("deadline", graphs=2, deadlines=[0.4, 0.8]),
    "recharge experiment": lambda: experiment("recharge", graphs=2),
    "Sioux Falls experiment": lambda: experiment("sioux-falls", DATA / "networks/tntp/SiouxFalls"),
}


def measured(work, method=None):
    with ExitStack() as stack:
        counter = patch.object(Maximiser, "_compute", autospec=True, side_effect=Maximiser._compute)
        evaluations = stack.enter_context(counter)
        if method:
            steps = partialmethod(scipy_steps, method=method)
            stack.enter_context(patch.object(Maximiser, "_bfgs_steps", steps))
        start, fits = time.process_time(), work()
        return fits, f"{evaluations.call_count:,} in {time.process_time() - start:.1f} s"


def differ(ours, theirs):
    return ours[0] != theirs[0] or abs((ours[1] or 0) - (theirs[1] or 0)) > 1e-6


if __name__ == "__main__":
    experiment("deadline", sizes=[20], graphs=1)  # loads the kernels
    header("fits", "ours", *METHODS)
    for name, work in WORK.items():
        fits, count = measured(work)
        cells = []
        for method in METHODS:
            cells.append("fails")
            with suppress(ValueError):
                theirs, their_count = measured(work, method)
                cells[-1] = f"{their_count}; {sum(map(differ, fits, theirs))} differ"
        row(f"{name} ({len(fits)})", count, *cells)
