import geomstats.backend as gs


class PreShapeBundle:
    def align(self): ...

    def align_tangent_vec(self, tangent_vec, point, base_point):
        """Apply to a tangent vector the rotation that aligns point to base_point.

        The vector is appended to the landmarks of `point`, opposite zeros in
        `base_point`. It then has no effect on the rotation, but undergoes it.

        Parameters
        ----------
        tangent_vec : array-like, shape=[..., k_landmarks, ambient_dim]
            Tangent vector at `point`.
        point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point to align.
        base_point : array-like, shape=[..., k_landmarks, ambient_dim]
            Point on the manifold.

        Returns
        -------
        aligned_vec : array-like, shape=[..., k_landmarks, ambient_dim]
            Tangent vector at the aligned point.
        """
        zeros = gs.zeros_like(tangent_vec + point + base_point)
        aligned = self.align(
            gs.concatenate([point + zeros, tangent_vec + zeros], axis=-2),
            gs.concatenate([base_point + zeros, zeros], axis=-2),
        )
        return aligned[..., point.shape[-2] :, :]
