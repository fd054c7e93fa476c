"""Standard coordinates, in which a fit works, and the way back to the units of the data."""
