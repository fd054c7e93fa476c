"""What compiling, a step and a large table cost."""
