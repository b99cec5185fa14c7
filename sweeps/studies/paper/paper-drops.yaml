# The work of Table 1: the drop values of the curves, with the designs on both sides of each.
kind: drops
grid:
  - {n: 2, lam: [0.5, 0.8, 1, 2, 3, 4, 5]}
  - {n: 3, lam: [0.5, 0.8, 1, 2, 3, 4]}
  - {n: 4, lam: [0.5, 0.8, 1]}
