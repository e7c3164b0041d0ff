"""Landmarks on closed outlines."""
