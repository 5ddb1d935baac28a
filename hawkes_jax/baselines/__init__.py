"""Baselines: the rate of events that have no parent. One file a baseline."""
