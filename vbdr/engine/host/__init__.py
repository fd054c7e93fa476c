"""Running the compiled loop from Python: stretches, threads, checkpoints."""
