"""The normal equations of a least-squares design with many fixed effects. No statistics.

`regressors.py` holds the design matrix X, and `system.py`, the place to start, solves with S = X'X.
`elimination.py` takes the largest effect out in closed form; `cholesky/` or
`conjugate_gradients.py` solves for the other effects. `implicit_matrix.py` gives entries of S⁻¹ and
of sandwiches around S⁻¹ without forming either.
"""
