"""Spaces without a fast path, through their own operations."""
