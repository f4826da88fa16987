"""Grids of orbits: on every core and device, and kept on disk as they finish."""
