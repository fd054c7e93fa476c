"""From a table to scaled numeric features."""
