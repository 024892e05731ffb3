"""Intervals under weak identification, and the distributions that they and the tests use."""
