# Figure 11: the information of two counts, over the first time and p.
kind: fisher
grid:
  n: 2
  lam: [1, 2, 3]
  p: {start: 0.01, stop: 1, step: 0.01}
  t1: {start: 0, stop: 1, step: 0.02}
  t2: 1
