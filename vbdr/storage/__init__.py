"""Saving and loading, as arrays plus JSON. Nothing is pickled, and loading runs no stored code."""

from vbdr.storage.saving import load, save

__all__ = ["load", "save"]
