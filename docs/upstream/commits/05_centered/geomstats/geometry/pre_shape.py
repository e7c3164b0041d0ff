import geomstats.backend as gs


class PreShapeSpace:
    def tangent_submersion(self): ...

    def belongs(self, point, atol=gs.atol):
        """Evaluate if a configuration is centered and has unit norm.

        Parameters
        ----------
        point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point to evaluate.
        atol : float
            Absolute tolerance.
            Optional, default: backend atol.

        Returns
        -------
        belongs : array-like, shape=[...,]
            Boolean evaluating if point belongs to the pre-shape space.
        """
        belongs = super().belongs(point, atol)
        if not gs.any(belongs):
            return belongs
        return gs.logical_and(belongs, self.is_centered(point, atol))
