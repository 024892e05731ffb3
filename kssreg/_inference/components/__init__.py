"""Variance components with their standard errors and intervals. Start at `estimate.py`."""
