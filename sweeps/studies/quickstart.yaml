# The best times for two or three counts of a growing population, over a small grid.
kind: design
model: pure-birth
grid:
  n: [2, 3]
  lam: [0.5, 1, 2]
  p: {start: 0.05, stop: 1, step: 0.05}
  t_max: [1, 2]
