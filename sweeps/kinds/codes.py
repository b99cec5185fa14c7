"""The numbers by which stores record a method: its position here. New names go at the end."""

METHOD_CODES = ("exact", "recurrence", "approximation", "diffusion", "monte-carlo")
SIMULATOR_CODES = ("exact", "tau-leaping", "branching")
TRANSITION_CODES = ("uniformisation", "matrix-exponential", "laplace", "diffusion", "galton-watson")
