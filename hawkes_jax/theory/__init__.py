"""Closed forms of linear models."""
