"""The model, its objective and its posterior."""
