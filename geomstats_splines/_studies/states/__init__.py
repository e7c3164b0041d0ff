"""Recurring states of a series on a manifold."""
