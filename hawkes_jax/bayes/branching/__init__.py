"""The branching sampler, for linear models. Start at `sweep.py`."""
