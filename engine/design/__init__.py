"""Choosing the times."""
