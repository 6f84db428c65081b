"""Centring, importance, tests, average effects and diagnostics, as functions on arrays."""
