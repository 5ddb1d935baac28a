"""Drawing paths from a model. One file an algorithm."""
