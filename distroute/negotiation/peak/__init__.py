"""Offers on routes and departure times, on links that queue.

The scheduling costs are those of Vickrey (1969) and Small (1982). An alternative is a route and a departure
slot, and a cell is a link and the slot in which it is entered. They take the places of the static model's
routes and links.

- `queues`: a cell's time, given the flows into its link.
- `incidence`: the cells that an alternative enters, which depend on their times.
- `responses`: a user's schedule delay, nested logit choice and whole cost.
- `equilibrium`: the cells' flows under given offers, and their prices.
- `group_step` and `link_step`: the local steps of link-admm.
- `quickest`: the closing of route sets in time.

The modules named `slot_...` in `equilibrium`, `users` and `solvers.link_admm` put these in the negotiation.
"""
