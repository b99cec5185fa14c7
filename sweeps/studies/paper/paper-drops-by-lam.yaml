# Figures 10 and 26: drop values against the birth rate.
kind: drops
width: 1e-3
grid:
  - {n: 2, lam: {start: 0.025, stop: 5, step: 0.025}}
  - {n: 3, lam: {start: 0.025, stop: 4, step: 0.025}}
