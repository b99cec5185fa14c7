# Pagendam and Pollett, Optimal Sampling and Problematic Likelihood Functions in a Simple
# Population Model: Table 1, the areas of simulated 95% confidence regions under the optimal and
# equal spacing. Like the paper, it measures them within the square up to 15.
kind: study
model: linear
method: diffusion
transition: diffusion
bounds: {lam: [0, 15], mu: [0, 15]}
replicates: 300
grid:
  n: [2, 5]
  lam: 2
  mu: 1
  x0: 100
  t_max: [2, 5, 10]
