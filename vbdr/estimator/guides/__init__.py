"""Cheap learners whose out-of-sample guesses become features of the mixture."""
