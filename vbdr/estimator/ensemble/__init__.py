"""The mixtures that are averaged: restarts, pruning and selection."""
