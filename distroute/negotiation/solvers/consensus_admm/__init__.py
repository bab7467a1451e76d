"""The mathematics of consensus-admm, the protocol of Wang and Peeta, which negotiates personal offers."""
