"""Random systems whose exponents are known, to find faults that no list of cases holds."""
