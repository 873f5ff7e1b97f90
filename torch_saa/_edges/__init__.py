"""A heavy-tailed prior on the gradient, and the Gibbs sampler that serves it."""
