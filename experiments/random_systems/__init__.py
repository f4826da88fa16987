"""Random systems, with known exponents or with relations, to find faults that no list holds."""
