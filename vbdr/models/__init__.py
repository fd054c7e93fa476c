"""One file per model, holding its mathematics."""
