"""The unknowns of a fit: their bounds and constraints, starting values, and searches."""
