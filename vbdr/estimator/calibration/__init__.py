"""Adjusting a fit to rows that it has not seen."""
