"""From a pruned sample to factored regressors, and from their coefficients back to `params`.

Start at `problem.py`. It calls `layout.py`, which builds the `Design` of `design.py`.
`references.py`, `overlaps.py` and `identified.py` deal with what the data do not identify.
`parameters.py` and `prediction.py` serve a finished fit.
"""
