"""The loop that joins unwrapping and smoothing, and what tunes it."""
