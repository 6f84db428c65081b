"""Saved and pickled fits."""
