"""The autograd `Function` behind the objective, and the solvers that it can run on."""
