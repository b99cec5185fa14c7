# The drop values in Figures 12-18 of the approximation, Eq. (10).
kind: drops
method: approximation
grid:
  n: 2
  lam: [0.5, 0.8, 1, 2, 3, 4, 5]
