# The drop values for up to six counts, with the designs on both sides of each. Those for two and
# three counts are published, and are here to show how the drops move with n.
kind: drops
grid:
  - {n: [2, 3, 4, 5], lam: [0.5, 1, 2, 3]}
  - {n: 4, lam: [4, 5]}
  - {n: 6, lam: [0.5, 1, 2]}
