"""The further tables that a finished fit can give. None of them is in the paper.

Most are further quadratic forms in the coefficients, which the leave-out estimator corrects like
any other: `between.py` (start there), `coworkers.py`, `across.py`, `outcomes.py` and
`explained.py`. `events.py` is an event study of moves, and `thinning.py` refits with fewer movers.
`grouping.py` and `group_mean_traces.py` serve the others.
"""
