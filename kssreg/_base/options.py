"""The values that each option of the public interface can take, as types for signatures.

KSS is Kline, Saggio and Sølvsten (2020), and their leave-out estimator of a *variance component*,
such as the variance of firm effects. A *match* is the rows of one worker at one firm, and a
*stayer* is a worker with a single firm.

A *level* is one value of a category, such as one firm. The *plug-in* estimate is the component of
the fitted effects, without a correction for their noise.
"""

from typing import Literal

Method = Literal["auto", "exact", "jla"]
"""How leverages and traces are found: from a Cholesky factor, or by random projections (JLA)."""

Controls = Literal["joint", "partial"]
"""Whether the controls are fitted with the effects, or taken off y first and treated as known."""

Prune = Literal["leave_one_out", "leave_two_out", "leverage"] | None
"""Which rows are dropped so that the others can be left out."""

Missing = Literal["drop", "raise", "none"]
"""What is done about missing values. "none" is statsmodels' word, and raises here."""

Stayers = Literal["rows", "impute", "drop"]
"""With matches left out, where the variance of a stayer's mean error comes from."""

CovType = Literal["KSS", "nonrobust", "HC0", "HC1", "HC2", "HC3", "jackknife"]
"""The covariance of the coefficients."""

SEMethod = Literal["auto", "smooth", "split", "leave_three_out"]
"""How the sampling variance of a component is estimated."""

TestMethod = Literal["auto", "wald", "leave_out"]
"""Which test of linear restrictions is run."""

Estimator = Literal["PI", "HO", "KSS"]
"""Plug-in, corrected for errors of one variance, or leave-out."""

JackknifeKind = Literal["observation", "panel", "split_panel"]
"""What a jackknife of the plug-in estimate leaves out."""

WeakDirections = int | Literal["auto"]
"""The paper's q: how many directions of a component are treated as weakly identified."""

Progress = bool | Literal["auto"]
"""Whether progress bars show. "auto" shows them on long work, in a terminal or a notebook."""

# Names that the formula of a prior for shrunken effects may use beside the data's columns.
NOBS = "nobs"  # the number of rows of the row's level
STAYERS_PAY = "stayers_pay"  # the mean outcome, net of controls, of the firm's one-firm workers
