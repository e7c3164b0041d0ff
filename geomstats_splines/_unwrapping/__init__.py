"""Base paths on manifolds: unroll, unwrap and wrap. Nothing here knows of splines."""
