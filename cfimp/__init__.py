"""Variable importance for causal forests."""
