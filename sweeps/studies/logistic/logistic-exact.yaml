# Pagendam, Optimal Sampling for Population Models: optimal against equal spacing for the
# logistic process, by the exact method. The poster gives no values; these are the starfish's.
kind: design
model: sis
method: exact
min_gap: 0.0384615 # two weeks
grid:
  n: [3, 4, 5]
  lam: 4
  mu: 0.5
  ceiling: 55
  x0: [2, 5, 10, 15, 20, 25, 30]
  t_max: 5
