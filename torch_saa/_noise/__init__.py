"""The `Noise` contract, and one file for each kind."""
