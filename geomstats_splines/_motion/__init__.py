"""Whole motions: landmarks smoothed in the coordinates in which they were recorded.

The model is ``observed[t, j] = true[j](t) + noise[t, j]`` for landmark j at time t. The
true tracks are smooth and move together. The noise has a variance for each landmark, and
may be autocorrelated. Points may be missing, outlying or mislabelled.

Read the files in this order:

1. `regressor`: the estimator, which prepares the data and stores the result.
2. `tracks` and `neighbours`: the data as the other files see them, and which landmarks
   keep their distance from which.
3. `smooth`: one fit at given weights. It calls, in turn, `noise` (the noise model), `gaps`
   (imputation), `pose` (a frame that moves with the body), `modes` (the splines) and
   `rigid` (constant distances).
4. `robust`: the robust loss around that fit. It calls `swaps` (swapped labels), `jumps`
   (outliers) and `real_motion` (false alarms among those outliers).
5. `curve` evaluates the result at any time, and `diagnostics` holds the warnings.

In shapes of arrays, n counts the nodes in time, k the landmarks and m the coordinates.

A constant that names no source is a judgement, not a derived value. These were chosen
together, on simulations and on the tuning recordings of the manual, which also gives the
accuracy on held-out recordings.
"""
