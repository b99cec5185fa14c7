"""The exact information of any model, on a truncated state space."""
