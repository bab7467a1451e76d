"""Recursive logit route choice, with constraints and nesting.

Tran, Mai and Hoang (2025), "Constrained Recursive Logit for Route Choice Analysis". It extends Fosgerau,
Frejinger and Karlström (2013), "A link based network route choice model with unrestricted choice set",
Transportation Research Part B 56, 70-80. The nested model is that of Mai, Fosgerau and Frejinger (2015),
"A nested recursive logit model for route choice analysis", Transportation Research Part B 75, 100-112.

    utility beta . x(k, a), scale mu exp(omega . y_k)  `problem:RecursiveLogit.at`
    rounding of costs and budgets                      `reading:read_resource`, `constraints:Resource.units`
    extended states: add, test, floor, reset           `solvers.extended_states:_explore`
    V(s) = mu ln sum exp(q / mu), P = exp((q - V)/mu)  `solvers.log_domain:_bellman_update`
    Z = M Z + b, with no constraint                    `solvers.sparse_lu:LuSolver`
    Z_r = b + M Z_(r - c), with one budget             `solvers.budget_recursion:_forward`
    Z with any constraints; V with nesting             `solvers.gauss_seidel:_update_sums`, `solvers.nested`
    divergence, by the pivots of I - M                 `solvers.sparse_lu:factor`
    expected flows, F = g + P'F                        `solvers.log_domain:ValueFunction.visits`
    drawing routes                                     `solvers.sampling:draw_routes`
    log-likelihood and its gradient                    `estimation.likelihood:Likelihood`
    information H, and the stop at g'H^-1 g            `estimation.maximiser:Maximiser.maximise`
    standard errors, plain and robust                  `estimation.maximiser:Fit.covariance`
    improvement, 100 (L - L0) / |L0|                   `estimation.stages:improvement`

`predict`, `simulate` and `estimate` each take one command from its scenario to its result.
"""
