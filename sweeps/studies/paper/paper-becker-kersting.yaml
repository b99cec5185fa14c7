# Figures 1 and 2: Becker and Kersting's approximate times, Eq. (6), to set beside the optimal.
kind: fisher
schedule: becker-kersting-approximate
grid:
  n: [2, 3, 4]
  lam: [{start: 0.1, stop: 5, step: 0.1}, {start: 5.5, stop: 50, step: 0.5}]
