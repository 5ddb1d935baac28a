"""Kernels: a weight times a delay density. One file a kernel."""
