"""The fit and forecast commands, and how their results are printed."""
