# The poster's Figure 1: the mean and spread of the logistic process.
kind: simulate
model: sis
paths: 2000
grid:
  n: 100
  lam: 4
  mu: 0.5
  ceiling: 55
  x0: [2, 10]
  t_max: 5
