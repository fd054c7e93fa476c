"""Distributions that are made from another one. None of them asks what kind that one is."""
