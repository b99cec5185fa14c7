"""The figures of a sweep's results, and the panels and marks that they share."""
