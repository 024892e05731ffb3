"""A marker for string defaults that give way to what the data call for.

`fit(controls="joint")` insists on a joint fit, while `fit()` may take the controls off first if
the data is not in memory. The signature shows "joint" in both cases, so the default has a type
that `isinstance` can detect.
"""


class Default(str):
    """An argument's default, equal to the same word from the caller but told apart by its type."""
