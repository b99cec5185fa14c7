"""The bundled black robin counts."""

from popdesign import read_counts

[ROBINS] = read_counts("black-robin")
TWO_UNKNOWNS = {"mu": 0.25, "c": 1}
BEST_OF_TWO = -56.326964
