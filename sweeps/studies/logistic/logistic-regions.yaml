# The poster's Figure 2: 95% confidence regions from three optimal and three equally spaced counts.
# Equal spacing misses the rise, and its region then ends only at the bounds.
kind: study
model: sis
method: diffusion
transition: diffusion
min_gap: 0.0384615 # two weeks
bounds: {lam: [0, 15], mu: [0, 15]}
replicates: 1000
grid: {n: 3, lam: 4, mu: 0.5, ceiling: 55, x0: 10, t_max: 5}
