"""A linear mixed model for many subjects with few visits each, on a manifold.

The model
---------
A pilot spline is fitted to all the visits, and the visits are unwrapped about it. That
gives visit j of subject i, at time t, flat coordinates ``y_ij`` in ``dim`` dimensions::

    y_ij = mu(t) + sum_k x_ijk beta_k(t) + u_i(t) + e_ij

    cov(u_i(s), u_i(t)) = g_i K(s, t) A
    cov(e_ij)           = h_i E / w_ij

* The **fixed effects** are the mean curve ``mu``, and a curve ``beta_k`` for each column
  of the covariates ``x``. They are penalised splines.
* The **random effect** ``u_i`` is the subject's deviation from the population. Its kernel
  ``K`` is that of a random intercept and slope, plus a smooth Gaussian process.
* The **variance components** ``A`` and ``E`` are ``dim`` by ``dim`` matrices. The scalars
  ``g_i`` and ``h_i`` are log-linear in the subject's covariates, and ``w`` are the user's
  weights. Replicates, which are rows of one subject at one time, have correlated noise.

In the joint eigenbasis of ``A`` and ``E``, each direction is a univariate mixed model
(Laird and Ware, 1982). Given the variances, the fixed effects come from penalised
generalised least squares (GLS), and the random effects are best linear unbiased
predictions (BLUPs). The variances, the kernel and the smoothing parameters come from
restricted maximum likelihood (REML). Covariates are tested by a wild cluster bootstrap.

With ``pace=True``, t is first replaced by the subject's own *stage*: see `cohort`.

Reading order
-------------
1. `regressor`: the estimator, whose ``fit`` calls the rest.
2. `study` and `covariates`: the checked visits, and the dummy coding of the covariates.
3. `pilot` and `basis`: the flat coordinates, and the splines of time.
4. `variance_components` and `random_effects`: ``A``, ``E``, ``g`` and ``h``; and ``K``.
5. `blup`: GLS, the BLUPs and their prediction error variances.
6. `reml`: one update of all the variances.
7. `cohort` and `fitting`: the subjects' paces, and the iteration that fits everything. Its
   result is a `population`.
8. `missing`: the imputation of what a visit lacks.
9. `prediction` and `anova`: curves and bands on the manifold; and the tests.

Terms
-----
coordinates
    Of the unwrapped visits, in an orthonormal frame that is parallel along the pilot.
scores
    Coordinates in the joint eigenbasis, in which ``E`` is the identity and ``A`` diagonal.
class
    Directions that share one variance ratio, and so one univariate model.
whitened
    Multiplied by an inverse square root of a covariance matrix between visits.
rotated
    Reduced to a few independent rows for each subject: see `random_effects`.

In shapes of arrays, n counts visits, q the splines of the basis, p the coefficients of all
the fixed effects, and k a subject's rotated rows. Times are scaled to the pilot's span.
Arrays with an entry for each subject have one more, at index -1, which stands for any
subject without visits.
"""
