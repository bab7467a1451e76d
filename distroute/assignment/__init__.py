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

    link time, BPR or polynomial, and its integral     `distroute.network.costs:LinkCosts`
    generalised cost, and marginal cost                `solvers.deterministic:choice_costs`
    Beckmann's objective                               `solvers.deterministic:solve_deterministic`
    relative gap                                       `solvers.pair_parts:PairPart.searched`
    gradient projection step (Jayakrishnan et al.)     `solvers.gradient_projection:_shift`
    logit shares                                       `distroute.numerics.logit:logit_shares`
    Fisk's objective                                   `solvers.stochastic:solve_stochastic`
    Newton's method on Sheffi and Powell's function    `distroute.network.equilibrium:logit_equilibrium`
    path size (Ben-Akiva and Bierlaire)                `distroute.network.routes:path_sizes`
    marginal toll, flow times the slope of time        `outputs:_link_table`
    the 1% rule that closes a route set                `closing:add_quicker_routes`
    contraction hierarchy (Dibbelt, Strasser, Wagner)  `distroute.network.hierarchy:customised`

`reading.read_study` turns a scenario and its `settings` into a `problem`; `solve.solve` picks the solver.
"""
