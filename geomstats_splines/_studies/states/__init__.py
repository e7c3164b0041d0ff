"""Recurring states of a series on a manifold, by a hidden Markov model.

A *frame* is one observation, a *run* one uninterrupted recording, and a *visit* a stretch
of a run that stays in one state. A state is a point of the manifold. The frames scatter
about it in its own tangent space, with noise that all states share.

Reading order
-------------
1. `segmenter`: the estimator, whose ``fit`` calls the rest.
2. `runs`: the user's rows as ordered frames, and labels as a table of visits.
3. `charts`: flat coordinates in each state's tangent space.
4. `markov`: the model, its likelihood and the Viterbi algorithm.
5. `segmentation`: Viterbi training, BIC, and the test for drift.
6. `search`: the split-and-merge search for the states and their number.
7. `lumping`: joins the states that were found into the fewer that the user asks for.
"""
