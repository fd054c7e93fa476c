"""The core against other software that fits the same models."""
