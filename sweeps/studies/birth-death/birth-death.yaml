# Pagendam and Pollett, Optimal Sampling and Problematic Likelihood Functions in a Simple
# Population Model: the optimal times, Becker and Kersting's beside them, and the efficiency of
# equal spacing (Figures 2 and 3, and Table 1).
kind: design
model: linear
method: diffusion
compare: becker-kersting
grid:
  n: [2, 3, 4, 5]
  lam: 2
  mu: 1
  x0: 100
  t_max: {start: 1, stop: 10, step: 0.5}
