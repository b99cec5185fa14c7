# Eshragh, Skerritt, Salvy and McCallum (2024), Optimal Experimental Design for Partially
# Observable Pure Birth Processes. Figures 3-9, 19-25 and 27-38, and the work of Table 2.
kind: design
grid:
  - n: 2
    lam: [0.5, 0.8, 1, 2, 3, 4, 5]
    p: &p [{start: 0.005, stop: 1, step: 0.005}, {start: 0.98, stop: 1, step: 0.001}]
  - n: 3
    lam: [0.5, 0.8, 1, 2, 3, 4]
    p: *p
  - n: 4
    lam: [0.5, 0.8, 1]
    p: *p
