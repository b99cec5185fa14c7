"""The detection probabilities at which the optimal times leave the end of the study."""
