"""Analyses of fitted curves, alone and in groups."""
