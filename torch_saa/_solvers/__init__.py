"""The system at one θ, the autograd `Function`, and the solvers that it runs on."""
