"""One fit on a manifold, from the user's input to its error bands.

Start with `solver`, which runs the steps. `loop` is the fixed-point iteration, and `tuning`
chooses lambda.
"""
