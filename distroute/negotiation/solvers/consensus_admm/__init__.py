"""The mathematics of consensus-admm, the protocol of Wang and Peeta, which negotiates personal offers.

`preferences` lays out the unknowns, and `copy_index` says which of them each agent copies. `agents` takes the
ADMM steps, with the local problems in `pair_step` and `site_step`. `objective` scores a consensus, and `envy`
turns it into envy-free offers. The parties that exchange these are in `actors.protocols.consensus_admm`.
"""
