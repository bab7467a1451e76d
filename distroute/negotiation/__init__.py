"""Route incentives that save travel time, even out access to sites, and leave no user envious.

Chaojie Wang and Srinivas Peeta, "Promoting Multidimensional Equity through Collaborative Routing using
Incentive Mechanisms". The model and consensus-admm are theirs; link-admm, the closing of route sets, budgets,
hedging and privacy are distroute's. User v has preferences f_v over its pair's routes, a weight of time
beta_v and an expected time T_v. It is offered theta_v, and the route times are t.

The model:
    link times, t0 (1 + a (x / capacity)^b)            `distroute.network.costs:LinkCosts.time`
    logit, f_v = softmax(theta_v - beta_v t)           `users.behaviour:Behaviour.choose`
    f_v and its derivatives, summed over a pair        `users.responses:_respond`
    logit scale, participation and route utility       `users.views:utility_terms`
    path size                                          `distroute.network.routes:path_sizes`
    equilibrium of preferences and times               `equilibrium.solve:surveyed_equilibrium`
    travel time M and payments I                       `evaluation.outcome:evaluate`
    inequity, E = sum xi 2 n sum (T_i - mean T)^2      `equilibrium.objective:inequity_of`
    J = (M + I / lambda) / M0 + kappa E / E0           `problem:Objective`
    envy, V_ij = ln sum exp(theta_j - beta_i t)        `evaluation.audit:_envy`

The programme:
    closing a route set                                `route_sets:with_quicker_routes`
    scaling offers down to the budget                  `equilibrium.solve:within_budget`
    hedging: the mean of J over logit scales           `equilibrium.objective:MeanObjective`
    net saving, (M0 - M - I / lambda) / M0             `evaluation.outcome:share_saved_net`
    windfall, and the users who are worse off          `evaluation.shard_sums:shard_sums`
    a private beta                                     `users.privacy:noisy_betas`
    marginal-cost tolls                                `comparison.tolls:marginal_tolls`

link-admm, which negotiates one offer for each pair:
    a group's Gauss-Newton step in (theta, tau)        `solvers.link_admm.group_step:local_step`
    an RSU's Newton step on x c(x)                     `solvers.link_admm.link_step:local_step`
    route weights g and penalties k                    `solvers.link_admm.group_metric:choose_metric`
    projection onto x = A'h and tau = A y              `actors.protocols.link_admm.protocol:LinkAdmm._project`
    the groups' part in its two systems                `solvers.link_admm.group_matrices:products`
    a group's agreed values and multipliers            `solvers.link_admm.group_projection:finish_projection`
    the residual, and the budget's multiplier          `actors.protocols.link_admm.protocol:LinkAdmm._agree`
    the gradient of J, by link prices                  `equilibrium.adjoint:exact_prices`
    the stopping rule                                  `solvers.link_admm.search:OfferSearch.end_round`

consensus-admm, which negotiates each user's preferences:
    cheapest offers, s - min s, s = ln f + beta t      `solvers.consensus_admm.objective:preference_costs`
    least flat payments that remove envy               `solvers.consensus_admm.envy:least_payments`
    the pooled offer for given route totals            `solvers.consensus_admm.envy:pooled_offer`
    published objective, with its bound on payments    `solvers.consensus_admm.objective:PreferenceCosts`
    a local term, with the smoothed minimum            `solvers.consensus_admm.pair_step:_objective`
    local minimisation, and the multipliers' update    `solvers.consensus_admm.agents:Agents.step`
    projection onto the floored simplex                `solvers.consensus_admm.preferences:project_rows`

The parties that take these steps are in `actors.protocols`, and their rounds run in `coordinator.rounds`.
`verification` is a second implementation. `radio` says who hears whom.
"""
