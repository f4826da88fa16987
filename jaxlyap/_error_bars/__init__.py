"""This package turns the sums of a run into values, errors and a status.

Begin with `exponents.py`. The section on error bars in docs/method.md has the mathematics.
"""
