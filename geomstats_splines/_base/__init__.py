"""Errors, limits, times, the back end and parallel jobs."""
