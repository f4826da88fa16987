"""The runs, fits and result types that the analyses are built from."""
