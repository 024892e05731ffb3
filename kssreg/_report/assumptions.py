"""Notes on two assumptions that the data may contradict: independent errors, and no cap on y.

A *match* is the rows of one worker at one firm, and a *stayer* has one match.

An `Estimation` is a finished fit. `persistence` tests whether its errors are correlated within
matches, and gives None if that cannot be tested. The test `matters` if it rejects and a variance
component would move notably. It has the components `by_rows` (as fitted), `by_matches` (roughly,
with whole matches left out), and the workers' variance with stayers' error variances `imputed` too.
"""

import numpy as np

from kssreg._components.estimation import Estimation
from kssreg._inference.persistent_errors import persistence

_CAPPED_SHARE = 0.005  # of the rows; fewer at the maximum would hardly move a component
_FEWEST_CAPPED = 10  # rows, as a few may tie by chance
_SAMPLED_ROWS = 10_000  # are enough to tell whether the outcome takes few values
_FEW_VALUES = 20  # an outcome with no more, such as a grade, has a top category and not a cap
_OVER_USUAL = 5  # times the rows that a value usually has, from which the maximum is a mass


def persistence_warnings(estimation: Estimation) -> list[str]:
    """A warning with figures, if rows are left out, errors persist and it matters; or none."""
    test = persistence(estimation)
    if test is None or not test.matters:
        return []
    changes = [
        f"{name} {value:.3g} for {test.by_rows[name]:.3g}"
        for name, value in test.by_matches.items()
    ]
    # The first component is the workers' variance.
    changes[0] += f" ({test.imputed:.3g} with stayers='impute')"
    return [
        f"Errors persist within matches (z = {test.statistic:.1f}), so leaving out rows is biased, "
        f"and its intervals do not cover. leave_out='match' would give about {', '.join(changes)}. "
        "sensitivity() has the exact figures."
    ]


def cap_notes(estimation: Estimation) -> list[str]:
    """A note if a mass of rows lies at the outcome's maximum, as if top-coded; or none."""
    y = estimation.design.y
    maximum = y.max()
    count = int(np.count_nonzero(y == maximum))
    if count < max(_FEWEST_CAPPED, _CAPPED_SHARE * len(y)):
        return []
    n_values = len(np.unique(y[:: len(y) // _SAMPLED_ROWS + 1]))
    if n_values <= _FEW_VALUES or count / len(y) < _OVER_USUAL / n_values:
        return []
    return [
        f"{count:,} rows ({count / len(y):.1%}) are at the maximum of "
        f"{estimation.design.spec.outcome.labels[0]}, as if it were capped (top-coded). The "
        "components are then those of the capped outcome, and understate the variances of the "
        "effects. Impute the upper tail first."
    ]
