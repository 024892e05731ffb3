"""The sampling variance of a leave-out estimate, under each method of `se`.

Start at `sampling_variance.py`, which chooses among `smooth.py`, `split.py` and
`leave_three_out.py`. All three work with the operator in `leave_out_matrix.py`.
"""
