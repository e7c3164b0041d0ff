"""Products of spaces, from the geometries of their factors."""
