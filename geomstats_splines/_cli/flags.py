"""The library's keywords for which the command has a flag."""

PROGRAM = "geomstats-splines"
READ_OPTIONS = (
    *("time", "landmarks", "decimal", "dates", "encoding", "sheet", "quaternion", "times"),
    *("individual", "by", "missing_code", "min_confidence", "topology", "select"),
    "subject",
)
SPLINE_OPTIONS = (
    *("spline", "smoothing", "df", "knots"),
    *("adaptive", "period", "breaks", "max_iter"),
)
MOTION_OPTIONS = ("smoothing_factor", "correlation", "no_rigid")
FIT_OPTIONS = (
    *SPLINE_OPTIONS,
    *("cutoff", "smoothing_factor", "correlation", "loss", "missing", "max_gap"),
)


def flag(name: str) -> str:
    """Return the flag of a keyword."""
    return f"--{name.replace('_', '-')}"
