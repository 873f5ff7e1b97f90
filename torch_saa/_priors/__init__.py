"""The `Prior` contract, and one file for each kind."""
