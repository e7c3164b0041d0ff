"""Run the benchmarks: all of them, or those named. Each prints a Markdown table."""

import argparse
import os
import subprocess
import sys
from importlib import import_module

BENCHMARKS = {
    "speed": ["transport", "shortcut", "scaling", "directions"],
    "accuracy": ["accuracy", "bezier_speed", "bezier_accuracy", "geodesic_accuracy"],
    "iteration": ["convergence", "grid"],
    "extensions": ["outliers", "missing", "occlusion", "coverage", "tubes", "correlation"],
    "options": ["adaptive", "option_costs", "tension_cost", "fit_alarms"],
    "manifolds": [
        "spaces",
        "space_scaling",
        "standard_errors",
        "pose_peers",
        "covariance_peers",
    ],
    "covariances": [
        "covariance_accuracy",
        "emg_likelihood",
        "chart_cost",
        "trials_cost",
        "outline_accuracy",
    ],
    "groups": ["level", "power", "paired", "spm1d_conclusions", "study_time"],
    "population": [
        "population_gain",
        "population_coverage",
        "population_tests",
        "population_cost",
        "population_covariates",
    ],
    "warping": ["warping_peers", "warping_tests", "warping_cost"],
    "states": ["state_scaling", "bond_cost", "bond_accuracy", "break_peers", "state_peers"],
    "motion": ["motion_accuracy", "motion_coverage", "motion_cost", "motion_scaling"],
}
MODULES = {name: module for module, names in BENCHMARKS.items() for name in names}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(MODULES))
    parser.add_argument("--motion", help="an .npz of times and points, for occlusion")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MODULES):
        parser.error(f"unknown benchmarks: {sorted(unknown)}")
    if len(arguments.names) != 1:
        # Each gets a process of its own, with its own back end and a fresh heap.
        motion = ["--motion", arguments.motion] if arguments.motion else []
        for name in arguments.names or MODULES:
            subprocess.run([sys.executable, __file__, name, *motion], check=True)
        return
    (name,) = arguments.names
    os.environ["GEOMSTATS_BACKEND"] = "autograd" if name == "geodesic_accuracy" else "numpy"
    benchmark = getattr(import_module(MODULES[name]), name)
    print(f"\n## {name}: {benchmark.__doc__}", flush=True)
    if name == "occlusion":
        benchmark(arguments.motion)
    else:
        benchmark()


if __name__ == "__main__":
    main()
