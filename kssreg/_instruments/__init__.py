"""Instrumental variables with many instruments, by leaving out: UJIVE, beside OLS and 2SLS.

`problem.py` finds the sample, `first_stage.py` builds the instrument from two hat matrices,
`estimator.py` takes the ratios, and `weak.py` has the interval for a weak first stage. UJIVE is
Kolesár's unbiased jackknife estimator.
"""
