"""Checks of input, errors, randomness, memory and ranks, which every layer uses."""
