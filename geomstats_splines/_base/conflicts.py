"""The options that contradict each other. All others go together.

The estimator and the command line both use these checks. They stand here, apart from the
other options, so that the command can refuse its flags without importing the fit.
"""

from collections.abc import Mapping
from typing import Any

from geomstats_splines._base.messages import Message, compose, named, option


def ways_of_fixing(settings: Mapping[str, Any]) -> list[Message]:
    """Return a mention of each setting that fixes the smoothness. At most one may."""
    ways = [option("spline", "geodesic")] if settings.get("spline") == "geodesic" else []
    for name in "knots", "df", "cutoff", "smoothing_candidates":
        if settings.get(name) is not None:
            ways.append(named(name))
    if not isinstance(settings.get("smoothing", ""), str | None):
        ways.append("a numeric " + named("smoothing"))
    return ways


def check_conflicts(settings: Mapping[str, Any]) -> None:
    """Refuse keywords of `UnwrappingSplineRegressor` that contradict each other."""
    ways = ways_of_fixing(settings)
    if len(ways) > 1:
        template = "Both {first} and {second} fix the smoothness. Give only one."
        raise ValueError(compose(template, first=ways[0], second=ways[1]))
    if ways and settings.get("adaptive"):
        template = (
            "{adaptive} does not go with {way}, since it chooses its own smoothing. Leave "
            "out one of them."
        )
        raise ValueError(compose(template, adaptive=option("adaptive", True), way=ways[0]))

    spline = settings.get("spline")
    knots = settings.get("knots")
    if spline == "tension" and knots is not None:
        message = compose(
            "{tension} does not go with {knots}, since tension is a penalty and a spline "
            "on knots has none. Use {df} or {cutoff}.",
            tension=option("spline", "tension"),
            knots=named("knots"),
            df=named("df"),
            cutoff=named("cutoff"),
        )
        raise ValueError(message)
    if isinstance(knots, str) and knots == "auto" and spline != "linear":
        message = compose(
            "{free_knots} finds geodesic segments, so it needs {linear}. For a smooth "
            "curve, use {adaptive}.",
            free_knots=option("knots", "auto"),
            linear=option("spline", "linear"),
            adaptive=option("adaptive", True),
        )
        raise ValueError(message)
