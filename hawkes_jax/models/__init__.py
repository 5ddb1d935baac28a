"""Models: the mathematics of a process, and nothing about fitting or drawing it."""
