# Figures 12-18: the optimal times of the approximation for two counts, Eq. (10).
kind: design
method: approximation
grid:
  n: 2
  lam: [0.5, 0.8, 1, 2, 3, 4, 5]
  p: [{start: 0.005, stop: 1, step: 0.005}, {start: 0.98, stop: 1, step: 0.001}]
