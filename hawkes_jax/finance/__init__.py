"""Trades and prices."""
