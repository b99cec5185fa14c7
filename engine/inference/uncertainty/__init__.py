"""Intervals, regions, posteriors and forecasts from a fit."""
