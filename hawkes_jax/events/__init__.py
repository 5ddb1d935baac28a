"""Events, their windows and ties, and reading them from files and frames."""
