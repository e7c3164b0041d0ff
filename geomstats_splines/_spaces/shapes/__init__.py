"""Shapes, with or without size: their operations, placement, noise and hidden landmarks."""
