"""Experts: the components of a mixture."""
