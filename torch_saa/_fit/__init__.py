"""Finding the best θ, and saying how well it is known."""
