"""Covariances, tests of restrictions, and intervals for variance components."""
