"""A time to an event: reading it, its risk sets and life tables, and its two measures."""
