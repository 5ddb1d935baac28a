"""Posteriors and family trees. numpyro is imported on first use."""
