"""Increasing maps, which carry a distribution from one scale to another."""
