"""Standard errors and tests of coefficients, single effects and their projections."""
