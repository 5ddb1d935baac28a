"""The log-likelihood: its definition in `scan.py`, and the overrides that make it fast."""
