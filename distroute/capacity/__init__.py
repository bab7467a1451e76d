"""Logit equilibrium under capacities that depend on the flows, and its inverse.

Liu, Watling and Chow (2025), "An operation-agnostic stochastic user equilibrium model for mobility-on-demand
networks with congestible capacities", European Journal of Operational Research 323(2). Route flows are h,
link flows v = A h, and m holds the multipliers of the capacities.

    capacities, s = s0 + F v                           `problem:Supply.capacity`
    constraints, (I - F) v <= s0                       `problem:Supply.usage`
    objective, sum h (ln h - 1) + alpha T . h          `problem:objective`
    dual psi(m), its gradient, the KKT residual        `solvers.dual_newton:Dual.at`
    its Hessian                                        `solvers.dual_newton:Dual.hessian`
    the proof that no flows fit                        `solvers.infeasibility:infeasibility_error`
    the paper's Frank-Wolfe method                     `solvers.frank_wolfe:solve_frank_wolfe`
    surcharges (I - F)'m / alpha, and route delays     `outputs:describe`
    inverse: |F - F0| + gamma (s - observed)^2         `inverse.capacity_terms:CapacityTerms.cost`
    inverse: beta (error in log route flows)^2         `inverse.fit:_log_fit`, `inverse.patterns:InverseModel`
    inverse: the choice of binding links               `inverse.branch_and_bound:search`

The logit loading itself is in `distroute.network.route_loading`.
"""
