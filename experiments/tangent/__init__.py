"""Covariant vectors, indicators, finite-time exponents and delays."""
