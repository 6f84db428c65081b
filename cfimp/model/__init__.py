"""fit(), its result, and what is said about it."""
