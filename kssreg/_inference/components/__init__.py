"""Variance components with their standard errors and intervals."""
