import geomstats.backend as gs
from geomstats.numerics.shape_transport import transport_along_segment


class KendallShapeMetric:
    def parallel_transport(self): ...

    def _transport_by_series(self, horizontal_vec, base_point, direction):
        """Transport a horizontal vector along a horizontal great circle.

        The part of the vector in the plane of the circle turns as it does on the
        sphere. The rest changes as it does along the chord, since scaling maps
        horizontal vectors to horizontal vectors. The circle is cut into arcs of
        at most a right angle, so that no chord comes near the origin.

        Parameters
        ----------
        horizontal_vec : array-like, shape=[..., k_landmarks, ambient_dim]
            Horizontal vector at `base_point` to transport.
        base_point : array-like, shape=[..., k_landmarks, ambient_dim]
            Initial point of the geodesic.
        direction : array-like, shape=[..., k_landmarks, ambient_dim]
            Initial velocity of the geodesic, horizontal at `base_point`.

        Returns
        -------
        transported : array-like, shape=[..., k_landmarks, ambient_dim]
            Horizontal vector at the end of the geodesic.
        """
        sphere_metric = self._total_space.metric
        length = sphere_metric.norm(direction, base_point)
        n_arcs = 1
        while gs.any(length > n_arcs * gs.pi / 2):
            n_arcs += 1

        point, transported = base_point, horizontal_vec
        arc = direction / n_arcs
        for _ in range(n_arcs):
            end_point = sphere_metric.exp(arc, point)
            transported = transport_along_segment(transported, point, end_point)
            transported = sphere_metric.parallel_transport(transported, point, arc)
            arc = sphere_metric.parallel_transport(arc, point, arc)
            point = end_point
        return transported
