"""Cheap learners whose out-of-sample predictions become features of the mixture."""
