"""The `Preconditioner` contract, the automatic choice, and one file for each kind."""
