# Pagendam and Pollett, Robust Optimal Observation of a Metapopulation: row 1 of Table 1.
# The priors have bounds here, without which the criterion is ill posed.
kind: design
model: sis
method: diffusion
criterion: ED
priors:
  alpha: gamma(mean=3.5, variance=0.72, low=0.1, high=25)
  rho: beta(mean=0.125, variance=0.01, low=0.01)
min_gap: 0.0384615 # two weeks
compare: [0.37368, 0.65748, 1] # the printed design, as fractions of t_max
grid: {n: 3, alpha: 3.5, rho: 0.125, ceiling: 55, x0: 2, t_max: 5}
