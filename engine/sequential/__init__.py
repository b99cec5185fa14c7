"""Sequential design: the next design, from a fit to the counts so far."""
