"""The filters that give the likelihood of imperfect counts: the exact one and the Gaussian."""
