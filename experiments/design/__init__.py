"""Derivatives of exponents, and design by gradient."""
