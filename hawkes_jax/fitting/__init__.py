"""Maximum likelihood: starts, optimisers, error bars and the result."""
