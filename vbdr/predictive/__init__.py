"""The distributions that `predict` returns."""
