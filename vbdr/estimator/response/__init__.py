"""From y to the scale on which the experts are Gaussian."""
