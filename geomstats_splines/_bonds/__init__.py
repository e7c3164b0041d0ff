"""Smoothed molecules that keep their bonds.

A spline averages conformations, so its bonds shrink wherever a group of atoms turns. This
package follows a fitted spline with a molecule whose geometry is intact.

Read the files in this order:

1. `regressor`: the estimator, with its key frames and what happens between them.
2. `topology`: which lengths, angles and volumes are nearly constant in the data.
3. `restraints`: how a molecule is moved towards a target while those are held.
4. `torsions`: how two conformations are interpolated without shrinking a bond.

In shapes of arrays, n counts the frames and k the landmarks. A constant that names no
source is a judgement, not a derived value.
"""
