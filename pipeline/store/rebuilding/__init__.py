"""Building a store anew from an old one, with all that the old one holds."""
