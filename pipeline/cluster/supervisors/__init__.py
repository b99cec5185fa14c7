"""Supervisors start workers, replace those that end, and tell why one has died."""
