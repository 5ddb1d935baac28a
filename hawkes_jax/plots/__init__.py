"""Arrays in, figure out. matplotlib is imported on first use."""
