"""Kernel quadrature that merges each level of the tree of counts into a fixed number of nodes."""
