"""Simulation studies of designs."""
