"""Numerical kernels on plain tensors and closures, which know nothing of models."""
