# The design at the true values, by the diffusion method. From few patches the two methods differ.
kind: design
model: sis
method: diffusion
min_gap: 0.0384615 # two weeks
grid:
  n: 3
  alpha: 3.5
  rho: 0.125
  ceiling: 55
  x0: [1, 2, 3, 5, 10]
  t_max: 5
