"""The options that contradict each other. All others go together.

The estimator and the command both refuse from here.
"""

from collections.abc import Mapping
from typing import Any

from geomstats_splines._base.messages import Message, compose, named, option


def ways_of_fixing(settings: Mapping[str, Any]) -> list[Message]:
    """Return those of the settings that fix the smoothness, of which one is enough."""
    ways = [option("spline", "geodesic")] if settings.get("spline") == "geodesic" else []
    for name in "knots", "df", "cutoff", "smoothing_candidates":
        if settings.get(name) is not None:
            ways.append(named(name))
    if not isinstance(settings.get("smoothing", ""), str | None):
        ways.append("a numeric " + named("smoothing"))
    return ways


def check_conflicts(settings: Mapping[str, Any]) -> None:
    """Refuse keywords of `UnwrappingSplineRegressor` that contradict each other."""
    spline, knots = settings.get("spline"), settings.get("knots")
    ways = ways_of_fixing(settings)
    if len(ways) > 1:
        template = "Both {first} and {second} fix the smoothness. Give only one."
        raise ValueError(compose(template, first=ways[0], second=ways[1]))
    contradictions = [
        (
            settings.get("adaptive") and ways,
            "{adaptive} does not go with {way}, since it chooses its own smoothing. Leave "
            "out one of them.",
        ),
        (
            spline == "tension" and knots is not None,
            "{tension} does not go with {knots}, since tension is a penalty and a spline "
            "on knots has none. Use {df} or {cutoff}.",
        ),
        (
            isinstance(knots, str) and knots == "auto" and spline != "linear",
            "{free_knots} finds geodesic segments, so it needs {linear}. For a smooth "
            "curve, use {adaptive}.",
        ),
    ]
    for holds, template in contradictions:
        if holds:
            raise ValueError(
                compose(
                    template,
                    way=ways[0] if ways else "",
                    adaptive=option("adaptive", True),
                    tension=option("spline", "tension"),
                    linear=option("spline", "linear"),
                    free_knots=option("knots", "auto"),
                    **{name: named(name) for name in ("knots", "df", "cutoff")},
                )
            )
