"""Learners made of regression trees. Libraries grow the trees, and they are kept as arrays."""
