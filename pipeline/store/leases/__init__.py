"""The lease that gives a store one writer at a time."""
