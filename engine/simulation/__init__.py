"""Simulated populations and counts."""
