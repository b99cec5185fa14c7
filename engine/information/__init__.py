"""Fisher information, one module a method."""
