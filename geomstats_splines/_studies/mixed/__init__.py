"""Many subjects with few visits each: a mixed model on the unwrapped data."""
