"""Posteriors. This is the only folder that imports numpyro, and it does so on first use."""
