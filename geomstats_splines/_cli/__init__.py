"""The ``geomstats-splines`` command: read a file, fit it, report, and write the fit.

Read the files in this order:

1. `command`: the steps of one run, and the exit status.
2. `parsing`: the flags. `messages` translates the library's errors into them.
3. `plan`: reading the file, and choosing the defaults that suit its format.
4. `fitting`: the estimator of each individual. It draws on `weights` (confidences and
   accuracies), `study` (many subjects) and `models` (plain signals, and states).
5. `reporting`: the summary that is printed.
6. `writing`: the output and the plot. `results` evaluates the fit at the output's times,
   and `quantities` adds velocities and standard errors in the file's units.
"""

from geomstats_splines._cli.command import main

__all__ = ["main"]
