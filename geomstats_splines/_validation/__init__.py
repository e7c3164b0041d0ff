"""Times, points, weights and groups in, clean arrays out, for every estimator."""
