# Figures 1 and 4 of the birth-death paper: the confidence region from two optimal counts up to
# time 1, and the posterior under the paper's priors.
kind: study
model: linear
method: diffusion
transition: diffusion
designs: [optimal]
bounds: {lam: [0, 15], mu: [0, 15]}
priors:
  lam: gamma(9, 0.333333)
  mu: gamma(4, 0.5)
replicates: 100
grid: {n: 2, lam: 2, mu: 1, x0: 100, t_max: 1}
