# The drop values of those curves, with the designs on both sides of each.
kind: drops
grid:
  - {n: 4, lam: [2, 3, 4, 5]}
  - {n: 5, lam: [0.5, 1]}
