# Figures 1 and 2: the optimal times when every individual is seen.
kind: design
grid:
  n: [2, 3, 4]
  lam: [{start: 0.1, stop: 5, step: 0.1}, {start: 5.5, stop: 50, step: 0.5}]
