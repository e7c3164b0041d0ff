"""The fitted parameters of a population, and the plain form in which pickles hold them.

The keys of that form belong to released pickles, so they must not change.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from geomstats_splines._base.typing import Array
from geomstats_splines._studies.mixed.basis import Basis
from geomstats_splines._studies.mixed.blup import LinearMixedModel
from geomstats_splines._studies.mixed.pilot import PilotChart
from geomstats_splines._studies.mixed.variance_components import (
    VarianceComponents,
    VarianceFunction,
)


@dataclass(frozen=True)
class Population:
    """All that is needed to predict a subject from its visits.

    Attributes
    ----------
    models : list of LinearMixedModel
        One for each chart: a single one, or those of shape and of size.
    pace_prior : array, shape=[2, 2], or None
        The covariance of the shift and the log rate, if subjects have a pace.
    middle : float
        The scaled time about which a rate stretches time.
    imputes : bool
        False in format 1, which took hidden landmarks from the fit as if they were seen.
    """

    models: Sequence[LinearMixedModel]
    pace_prior: Array | None
    middle: float
    imputes: bool = True

    def to_state(self, charts: Sequence[PilotChart]) -> dict[str, Any]:
        """Return plain arrays for a pickle."""
        return {
            "models": list(map(_model_to_state, self.models, charts)),
            "prior": self.pace_prior,
            "middle": self.middle,
            "imputes": self.imputes,
        }

    @classmethod
    def from_state(
        cls, state: dict[str, Any], charts: Sequence[PilotChart]
    ) -> "Population":
        """Undo `to_state`, in this format or an earlier one."""
        models = list(map(_model_from_state, state["models"], charts))
        return cls(models, state["prior"], state["middle"], state.get("imputes", False))


def _model_to_state(model: LinearMixedModel, chart: PilotChart) -> dict[str, Any]:
    """Return a model as plain arrays.

    The pilot's frame may differ between machines, so coordinates become tangent vectors.
    """
    return {
        "basis": asdict(model.basis),
        "df": model.fixed_df,
        "directions": {
            "axes": chart.to_start_vectors(model.components.axes),
            "rest": model.components.remainder_std,
            "ratios": model.components.ratios,
        },
        "kernel": model.kernel,
        "smoothing": model.smoothing,
        "coefficients": chart.to_start_vectors(model.coefficients),
        "errors": model.coefficient_covariance,
        "deviation_factor": _function_to_state(model.effect_factor),
        "noise_factor": _function_to_state(model.noise_factor),
        "replicate_correlation": model.replicate_correlation,
    }


def _function_to_state(function: VarianceFunction) -> dict[str, Array]:
    return {"slopes": function.slopes, "errors": function.covariance}


def _model_from_state(state: dict[str, Any], chart: PilotChart) -> LinearMixedModel:
    """Undo `_model_to_state`. Format 1 had constant variances, and no replicates."""

    def variance_function(key: str) -> VarianceFunction:
        if key not in state:
            return VarianceFunction.constant(state["smoothing"].shape[1] - 1)
        return VarianceFunction(state[key]["slopes"], state[key]["errors"])

    directions = state["directions"]
    axes = chart.from_start_vectors(directions["axes"])
    return LinearMixedModel(
        basis=Basis(**state["basis"]),
        fixed_df=state["df"],
        components=VarianceComponents(axes, directions["rest"], directions["ratios"]),
        kernel=state["kernel"],
        smoothing=state["smoothing"],
        coefficients=chart.from_start_vectors(state["coefficients"]),
        coefficient_covariance=state["errors"],
        effect_factor=variance_function("deviation_factor"),
        noise_factor=variance_function("noise_factor"),
        replicate_correlation=state.get("replicate_correlation", 0.0),
    )
