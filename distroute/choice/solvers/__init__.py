"""The value function and the expected flows. `plan` picks the method that suits a model."""
