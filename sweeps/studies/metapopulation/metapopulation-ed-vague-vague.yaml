# Pagendam and Pollett, Robust Optimal Observation of a Metapopulation: row 4 of Table 1.
# The priors have bounds here, without which the criterion is ill posed.
kind: design
model: sis
method: diffusion
criterion: ED
priors:
  alpha: uniform-tail(end=10, mass=0.9, low=0.1, high=40)
  rho: uniform(0.01, 1)
min_gap: 0.0384615 # two weeks
compare: [0.21812, 0.54646, 1] # the printed design, as fractions of t_max
grid: {n: 3, alpha: 3.5, rho: 0.125, ceiling: 55, x0: 2, t_max: 5}
