"""The engine advances orbits with their tangent vectors, and sums what an analysis observes.

Begin with `loop.py`, which has the one loop, and `form.py`, which chooses how that is run.
"""
