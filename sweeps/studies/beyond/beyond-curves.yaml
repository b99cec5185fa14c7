# Optimal times where the published study stopped: four counts of fast growth, and five counts.
kind: design
grid:
  - n: 4
    lam: [2, 3, 4, 5]
    p: &p {start: 0.005, stop: 1, step: 0.005}
  - n: 5
    lam: [0.5, 1]
    p: *p
