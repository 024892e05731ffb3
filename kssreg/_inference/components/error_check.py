"""The smoothed error variances beside the leave-out ones, in bins."""

from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.checks import require_count
from kssreg._data.frame import as_numbers
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.variance.error_model import ErrorModel, pay_of, quantile_bins
from kssreg._leaveout.stayers import StayerRule
from kssreg.errors import KSSError


def binned_variances(component: ComponentEstimate, by: Any, bins: int) -> tuple[pd.DataFrame, str]:
    """Each bin's means, and the name of what the rows are binned by."""
    require_count("bins", bins, 2, 100)
    estimation, fit = component.estimation, component.estimation.main
    x, label = pay_of(fit), "pay: the worker's mean fitted value"
    if by is not None:
        estimation.require_rows("by=")
        column = estimation.sample.frame.aligned(by, "by")
        numbers, label = as_numbers(column), str(column.name)
        if numbers is None or not np.isfinite(numbers).all():
            raise KSSError(f"{label} must be a number in every row of the sample. Fill it in.")
        x = numbers
    blocks, own = fit.system.regressors.blocks, fit.error_variance
    if isinstance(fit.rule, StayerRule) and fit.rule.imputes:
        own = own + fit.rule.imputed_by_row(fit.vectors)
    rows = pd.DataFrame(
        {
            "x": x,
            "fitted": ErrorModel(fit, component.sampling_variance.grid).of_rows,
            "leave-out": own,
        }
    )
    codes = quantile_bins(x, bins)
    table, gaps = rows.groupby(codes).mean(), rows["leave-out"] - rows["fitted"]
    # A worker's leave-out variances share his errors, so they count as one.
    sums = gaps.groupby([codes, blocks[0].codes if blocks else rows.index]).sum()
    table["se"] = np.sqrt((sums**2).groupby(level=0).sum()) / rows.groupby(codes).size()
    return table, label
