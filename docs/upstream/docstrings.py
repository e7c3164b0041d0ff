"""The Parameters and Returns that geomstats asks of every public method."""

import ast

_MATRICES = "array-like, shape=[..., k_landmarks, ambient_dim]"
_NUMBERS = "array-like, shape=[...]"

_PARAMETERS = {
    "atol": ("float", "Absolute tolerance."),
    "bound": ("float", "Bound of the coordinates, before centring."),
    "n_samples": ("int", "Number of samples."),
    "point": (_MATRICES, "Configuration of landmarks."),
    "base_point": (_MATRICES, "Point on the manifold."),
    "initial_point": (_MATRICES, "Start of the geodesic."),
    "end_point": (_MATRICES, "End of the geodesic, in any orientation."),
    "initial_tangent_vec": (_MATRICES, "Initial velocity, in place of end_point."),
    "vector": (_MATRICES, "Vector in the embedding space."),
    "tangent_vec": (_MATRICES, "Tangent vector at base_point."),
}

_RETURNS = {
    "belongs": f"belongs : {_NUMBERS}",
    "projection": f"projected : {_MATRICES}",
    "to_tangent": f"tangent_vec : {_MATRICES}",
    "is_tangent": f"is_tangent : {_NUMBERS}",
    "align": f"aligned : {_MATRICES}",
    "random_point": f"samples : {_MATRICES}",
    "inner_product": f"inner_product : {_NUMBERS}",
    "exp": f"point : {_MATRICES}",
    "log": f"tangent_vec : {_MATRICES}",
    "squared_dist": f"squared_dist : {_NUMBERS}",
    "curvature": f"curvature : {_MATRICES}",
    "geodesic": "path : callable",
}


def document(source, name):
    """Add both sections to the methods of a class that have only a summary."""
    for method in source.node(name).body:
        is_listed = getattr(method, "name", None) in _RETURNS
        if is_listed and "Parameters" not in ast.get_docstring(method):
            groups = {}
            for argument in method.args.args[1:]:
                stem = argument.arg.removesuffix("_a").removesuffix("_b").removesuffix("_c")
                groups.setdefault(stem, []).append(argument.arg)
            text = "Parameters\n----------\n"
            for stem, names in groups.items():
                text += "{} : {}\n    {}\n".format(", ".join(names), *_PARAMETERS[stem])
            text += f"\nReturns\n-------\n{_RETURNS[method.name]}\n"
            source.extend_docstring(f"{name}.{method.name}", text)
