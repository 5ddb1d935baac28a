"""Whether a model describes some events."""
