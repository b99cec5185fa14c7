"""Summing the information over a fixed number of nodes for each count."""
