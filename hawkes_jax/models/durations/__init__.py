"""Autoregressive conditional duration models, and their hybrid with a Hawkes process."""
