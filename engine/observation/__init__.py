"""How counts arise from a population."""
