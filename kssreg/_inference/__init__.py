"""Covariances, tests of restrictions, and intervals for variance components.

`variance/` and `intervals/` give a component's standard error and interval, and `restrictions/`
tests linear hypotheses. `coefficients/`, `components/` and `comparisons/` apply them. Start at
`components/estimate.py`.
"""
