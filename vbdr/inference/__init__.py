"""Reading a fit: draws, credible bands and the choice of K."""
