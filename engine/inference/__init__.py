"""Fitting counts: likelihoods, estimators, regions and posteriors."""
