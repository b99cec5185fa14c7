# Figure 3 of the metapopulation paper: the densities of the estimates under the five printed
# designs, named by their priors on alpha and rho. The local optimum stands beside them.
# The bound is where the paper finds its second mode.
kind: study
model: sis
designs:
  ED informative, informative: {times: [1.8684, 3.2874, 5]}
  ED informative, vague: {times: [1.5771, 2.8004, 5]}
  ED vague, informative: {times: [1.1559, 2.8838, 5]}
  ED vague, vague: {times: [1.0906, 2.7323, 5]}
  maximin: {times: [0.0385, 4.9615, 5]}
  optimal: {min_gap: 0.0384615}
bounds: {alpha: [0, 25]}
area: false
replicates: 600
grid: {n: 3, alpha: 3.5, rho: 0.125, ceiling: 55, x0: 2, t_max: 5}
