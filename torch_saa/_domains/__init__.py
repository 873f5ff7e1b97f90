"""Where the unknowns lie: the `Domain` contract, one file for each kind, and their rays."""
