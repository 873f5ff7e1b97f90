"""The linear Gaussian problem at one θ, as a value, and what outlasts it."""
