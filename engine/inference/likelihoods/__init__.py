"""Log-likelihoods of counts."""
