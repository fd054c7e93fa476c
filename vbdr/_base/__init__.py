"""Private helpers of every layer: pytrees, numerics, argument checks and the file container."""
