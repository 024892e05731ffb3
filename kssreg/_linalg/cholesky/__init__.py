"""A sparse Cholesky factor, with its selected inverse and that inverse's derivative.

The *selected inverse* is the inverse only where the factor is nonzero, which is all that leverages
need. Start at `factor.py`. `ordering.py` and `symbolic.py` plan the factor, `supernodal.py` has its
kernels, and `fringe.py` is a cheaper way to the derivative for large mobility graphs.
"""
