"""Simulating and refitting many paths."""
