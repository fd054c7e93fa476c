"""Moments and divergences of the variational families."""
