"""Sums of the information over the tree whose nodes are the sequences of counts so far."""
