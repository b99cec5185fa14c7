# The poster's Figure 2: 95% confidence regions from three optimal and three equally spaced counts.
# The poster gives no values; these are the starfish's rates, in a habitat large enough for the
# diffusion. Equal spacing misses the rise, and its region then ends only at the bounds.
kind: study
model: sis
method: diffusion
transition: diffusion
bounds: {lam: [0, 15], mu: [0, 15]}
replicates: 1000
grid: {n: 3, lam: 4, mu: 0.5, ceiling: 500, x0: 100, t_max: 5}
