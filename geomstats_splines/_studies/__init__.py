"""Analyses that build on fitted splines: of one series, of many curves, or of subjects.

Each list is in reading order.

Many trajectories, each with enough points for a curve of its own:

1. `many`: fits a spline to each trajectory.
2. `timeline` and `bundle`: evaluate those splines at shared times.
3. `mean_curve`: their Fréchet mean at each time, and their logarithms at that mean.
4. `groups` and `permutation`: a permutation test of whether groups differ, and when.
5. `warping` and `registration`: curve registration, which aligns the curves in time.
6. `trajectory_pca`: functional principal component analysis.

Many subjects with few visits each:

* `mixed`: a linear mixed model.

One series:

* `piecewise`: the unrolling, unwrapping and wrapping along a piecewise geodesic.
* `pca`: principal components of the data and their fit.
* `comparison`: AIC and BIC for several kinds of spline.
* `states`: a hidden Markov model of recurring states.
"""
