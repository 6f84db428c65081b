"""Errors, seeds, arrays, atomic writes and the machine's limits: what every other folder may use."""
