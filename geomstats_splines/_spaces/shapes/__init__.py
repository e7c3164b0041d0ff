"""The fast path of Kendall's shape space and of the size-and-shape space.

A *configuration* is k landmarks in m dimensions. Its size-and-shape is what remains once
translation and rotation are removed, and its shape is that scaled to centroid size 1. Both
spaces are quotients. A point is held as any centred representative, and a tangent vector as
its *horizontal* lift, which neither translates, rotates nor (for shapes) scales it. See
Dryden and Mardia (2016), and section 3 of Kim, Dryden, Le and Severn (2021).

=====================  ==============================================================
``configurations.py``  Linear algebra on stacks of configurations
``geometry.py``        ``exp``, ``log``, parallel transport and the other operations
``rolling.py``         Transport along a path, in time linear in the landmarks
``occlusion.py``       Configurations with missing landmarks
``noise.py``           The noise model for error bands, and outliers of one landmark
``placement.py``       Fitted shapes, superimposed on the user's configurations
=====================  ==============================================================
"""
