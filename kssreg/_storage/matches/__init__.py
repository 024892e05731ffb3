"""Fits from a file or a lazy frame that release 0.2 saved, which hold matches and no rows.

That release took the fitted controls off y, treated them as known, and kept one record for each
*match*: the rows of one worker at one firm. Nothing writes such a file any more. This folder gives
its figures again:

- `components.py`: the effects and the variance components, by a fit on the matches;
- `rule.py`: the leave-out error variances of that fit;
- `controls.py`: the controls' coefficients with their saved covariance, and predictions.

`kssreg._api.saved_matches` joins the two, and reads the rows from the saved path for all else.
"""
