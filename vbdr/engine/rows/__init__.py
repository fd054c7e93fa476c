"""Where the rows are, and the sweep over them."""
