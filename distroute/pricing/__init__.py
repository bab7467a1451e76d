"""Day-to-day dynamic pricing as an average-cost Markov decision process.

Tarun Rambha and Stephen D. Boyles, "Dynamic Pricing in Discrete Time Stochastic Day-to-Day Route Choice
Models". The state x counts the travellers on each route, and the action u is tomorrow's tolls.

    total system travel time, T(x) = sum x_i t_i(x)    `problem:Problem.tstt`
    logit shares, q_i ~ exp(-theta (t_i(x) + u_i))     `problem:Problem.shares`, or `problem:probit`
    revenue, b(x, u) = n sum q_i u_i                   `problem:Problem.revenue`
    stage costs: T, a target, (T - T*)^2               `mdp.objective:Objective.cost`
    transitions, y ~ Multinomial(n, q)                 `mdp.transitions.multinomial:Multinomial.rows`
    Bellman operator, Bh = min_u E[T(y) + h(y)]        `mdp.bellman:bellman_update`
    E[T(y) + h(y)] by interpolation, and its error     `mdp.transitions.interpolated:InterpolatedLaw`
    bounds, min(Bh - h) <= gain <= max(Bh - h)         `solvers.policy_iteration:_step`
    policy evaluation, h - P h + gain = cost           `solvers.markov_chain:relative_values`
    stationary distribution                            `solvers.markov_chain:stationary_distribution`
    linear programme with a floor on revenue           `solvers.revenue_floor:RevenueFloor.solve`
    aggregation: cell centres, lifting                 `mdp.states:StateSpace.flows`, `mdp.states:_first_cell`
    aggregation: normal mass of a cell                 `mdp.transitions.normal_cells:cell_masses`
    spectral gap and mixing time                       `evaluation.mixing:mixing`

`reading` builds the problem, `plan` sizes it, `run` solves and scores it, and `outputs` fills the result.
"""
