"""The compiled hidden Markov filter for pure birth: predict one count, and update on it."""
