"""The adapter for shapes, with or without size."""
