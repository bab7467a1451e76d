"""Static traffic assignment, and the route sets of every model that has them.

Sources:

- Beckmann, McGuire and Winsten, Studies in the Economics of Transportation, Yale University Press, 1956.
- Jayakrishnan, Tsai, Prashker and Rajadhyaksha, A faster path-based algorithm for traffic assignment,
  Transportation Research Record 1443, 1994.
- Fisk, Some developments in equilibrium traffic assignment, Transportation Research B 14(3), 1980.
- Sheffi and Powell, An algorithm for the equilibrium assignment problem with random link times,
  Networks 12(2), 1982.
- Ben-Akiva and Bierlaire, Discrete choice methods and their applications to short term travel decisions,
  Handbook of Transportation Science, Kluwer, 1999.

Where each formula is:

- Link time, BPR or polynomial, and its integral: `network.costs.LinkCosts`.
- Generalised cost, and the marginal cost of the system optimum: `solvers.deterministic.choice_costs`.
- Beckmann's objective: `solvers.deterministic.solve_deterministic`. The relative gap: `_measure` there.
- The gradient projection step (Jayakrishnan et al.): `solvers.gradient_projection._shift`.
- Logit shares: `numerics.logit.logit_shares`. Fisk's objective: `solvers.stochastic.solve_stochastic`.
- Sheffi and Powell's function, and Newton's method on it: `network.equilibrium`.
- Path size (Ben-Akiva and Bierlaire): `route_sets.path_sizes`.
- The marginal toll, flow times the slope of time: `outputs._link_table`.
- The 1% rule that closes a route set: `closing.add_quicker_routes`.

`reading.read_study` turns a scenario and its `settings` into a `problem`; `solve.solve` picks the solver.
"""
