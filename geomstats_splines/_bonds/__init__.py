"""Fitted molecules that keep their bonds."""
