"""An adapter for each kind of manifold, and the choice among them."""
