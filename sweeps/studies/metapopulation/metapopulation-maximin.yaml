# The maximin rows of Table 1, on a closed box: on the paper's open one, every design scores 0.
kind: design
model: sis
method: diffusion
criterion: maximin
priors:
  alpha: uniform(2, 5)
  rho: uniform(0.05, 0.4)
min_gap: 0.0384615 # two weeks
compare: [0.0077, 0.9923, 1] # the printed design, as fractions of t_max
grid: {n: 3, alpha: 3.5, rho: 0.125, ceiling: 55, x0: 2, t_max: 5}
