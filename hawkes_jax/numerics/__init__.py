"""Array functions that know no model."""
