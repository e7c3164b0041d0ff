"""Studies of many curves, subjects or states: tests, PCA, warping and mixed models."""
