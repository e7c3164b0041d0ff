"""A covariance that changes with time, estimated from samples of the signal."""
