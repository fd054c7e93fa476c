"""How a mixture first divides the rows among its components."""
