"""Ways to sum a kernel over all earlier events. One file a way."""
