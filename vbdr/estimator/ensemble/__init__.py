"""The mixtures that are averaged: restarts and selection."""
