"""Public names of this folder."""
