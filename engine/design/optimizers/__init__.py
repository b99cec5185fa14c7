"""Searches for the best schedule, one algorithm a module."""
