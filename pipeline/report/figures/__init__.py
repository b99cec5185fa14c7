"""The plots: of designs, simulations, fits and the results of sweeps."""
