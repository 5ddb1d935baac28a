"""Saved models and results. The format is in docs/data.md."""
