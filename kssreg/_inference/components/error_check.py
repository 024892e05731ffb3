"""The numbers behind `plots.error_variances`, which checks the model of the error variances.

The default standard errors of components rest on smoothed error variances. The rows' leave-out
variances σ̂_i² are noisy but unbiased, so in any bin of rows the two should have about one mean.

`estimation.main` is the component's fit, whose `error_variance` has the σ̂_i². An `ErrorModel`
smooths them, in the bins of the component's `grid`. The first of `regressors.blocks`, the
categorical terms, is taken as the workers, and its `codes` have each row's worker.
"""

from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.checks import require_count
from kssreg._data.frame import as_numbers
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.variance.error_model import ErrorModel, pay_of, quantile_bins
from kssreg._leaveout.stayers import StayerRule
from kssreg.errors import KSSError

_MOST_BINS = 100  # their codes must fit in a signed byte


def binned_variances(component: ComponentEstimate, by: Any, bins: int) -> tuple[pd.DataFrame, str]:
    """A table with a row for each quantile bin of `by`, and the label of `by`.

    `by` is a column or its name; None is the worker's mean fitted value. The table has the means
    of `by` ("x") and of the smoothed ("fitted") and "leave-out" variances, and the standard error
    of their gap ("se"). The smoothed variances are those of this component's standard error.
    """
    require_count("bins", bins, 2, _MOST_BINS)
    estimation, fit = component.estimation, component.estimation.main
    # Each row's worker's mean fitted value, (n,).
    x = pay_of(fit)
    label = "pay: the worker's mean fitted value"
    if by is not None:
        column = estimation.sample.frame.aligned(by, "by")
        numbers = as_numbers(column)
        label = str(column.name)
        if numbers is None or not np.isfinite(numbers).all():
            raise KSSError(f"{label} must be a number in every row of the sample. Fill it in.")
        x = numbers
    leave_out = fit.error_variance
    # With a worker's rows at one firm left out together, the variance of a one-firm worker's mean
    # error may be imputed from workers who move. `error_variance` does not have that part.
    # The fit has a `StayerRule` if it leaves out such matches and has such workers.
    if isinstance(fit.rule, StayerRule) and fit.rule.imputes:
        leave_out = leave_out + fit.rule.imputed_by_row(fit.vectors)
    rows = pd.DataFrame(
        {
            "x": x,
            "fitted": ErrorModel(fit, component.sampling_variance.grid).row_variances,
            "leave-out": leave_out,
        }
    )
    codes = quantile_bins(x, bins)
    table = rows.groupby(codes).mean()
    gaps = rows["leave-out"] - rows["fitted"]
    # One worker's leave-out variances have errors in common, so they are clustered by worker.
    blocks = fit.system.regressors.blocks
    worker = blocks[0].codes if blocks else rows.index
    sums = gaps.groupby([codes, worker]).sum()
    table["se"] = np.sqrt((sums**2).groupby(level=0).sum()) / rows.groupby(codes).size()
    return table, label
