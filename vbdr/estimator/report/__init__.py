"""What a fit says in the user's own columns and units."""
