"""How honest and how quick fits are, and whether the next design keeps its promises."""
