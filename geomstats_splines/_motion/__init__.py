"""Whole motions: landmarks smoothed in the coordinates in which they were recorded."""
