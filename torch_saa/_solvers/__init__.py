"""The autograd `Function`, and the solvers that it runs on."""
