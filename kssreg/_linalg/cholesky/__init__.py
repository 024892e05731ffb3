"""A supernodal sparse Cholesky factor, with its selected inverse and that inverse's derivative."""
