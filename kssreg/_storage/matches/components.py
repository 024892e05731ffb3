"""The effects and variance components of a fit that was saved as matches, by a refit on those.

A *match* is the rows of one worker at one firm. Each becomes one row of a model with the two
effects alone, with its total weight and its mean outcome less the fitted controls. `CollapsedRule`
then gives the error variances that the data's own rows would. `state` is the entry "collapsed" of
the saved file.

A *mover* is a worker with several matches, and a *stayer* has one. The entries of `state` are

- "matches": each match's "length" (its number of rows), "weight", and "mean" outcome less "centre";
- "effects", "in_order", "ids": the two effects' terms, in two orders, and each match's levels;
- "slopes": the controls' coefficients;
- "partialled": for y less the controls, each match's fitted controls ("known"), what its rows say
  of its error variance ("within"), and the sum of "squares" within all matches.

`refit` takes the steps of an ordinary fit by hand: the sample; the design with its normal equations
(`FactoredDesign`); the leverages (`hat`); the *rule* that makes error variances; the `Fit`; and the
table of components (`Decomposition`). A *predictor* is a named part of the fitted value, such as
the firm effect, and a *moment* is the covariance of two. A `Statistic` is a row of that table, and
its `gradient` is its derivative by each moment. q is the number of weakly identified directions.

The entry "centre" is a number, but "center" is a flag: whether the error variances take y less its
mean. "options" has what was left out ("leave_out"), and whether the "stayers" borrow movers' error
variances. A `ComponentSet` makes the estimates of a table's rows; its `saved` is the table that the
file has. A statistic's `values` are its plug-in, homoscedastic and leave-out estimates, and
`CONTROLS` is the name of the controls' predictor.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.caching import memoized, without_caches
from kssreg._base.options import JackknifeKind
from kssreg._components.decomposition import CONTROLS, Decomposition, NamedPredictors
from kssreg._components.estimation import Estimation
from kssreg._components.fit import Fit
from kssreg._components.moments import Averager
from kssreg._components.similar_matches import cells_of_matches
from kssreg._components.statistic import Statistic
from kssreg._data.frame import Frame
from kssreg._design.design import Clustering
from kssreg._design.fit_options import FitOptions
from kssreg._design.layout import lay_out
from kssreg._design.problem import FactoredDesign, pose
from kssreg._formula.scope import Scope
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical, Numeric, Variable
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.estimate import ComponentEstimate, Linearization, NoStandardError
from kssreg._inference.variance.sampling_variance import VarianceMethod
from kssreg._inference.variance.smooth import VarianceEstimate
from kssreg._linalg.regressors import LinearPredictor
from kssreg._report.record import SummaryRecord
from kssreg._sample.model_data import ModelOptions
from kssreg._storage.matches.rule import CollapsedRule
from kssreg._storage.saved import State
from kssreg.errors import KSSError

_NEEDS_ROWS = "{} needs the rows, and release 0.2 saved this fit without them. Fit the model again."


def effect_variables(state: State) -> dict[str, Categorical]:
    """The worker and the firm of each match, by their spelling in the formula."""
    return {
        factors[0]: Categorical(*ids)
        for (factors, *_), ids in zip(state["effects"], state["ids"], strict=True)
    }


def refit(state: State, options: FitOptions, record: SummaryRecord) -> Estimation:
    """The estimation on the matches, under the options with which the saved fit ran."""
    matches, partialled = state["matches"], state["partialled"]
    length, weight = matches["length"], matches["weight"]
    y = matches["mean"] + state["centre"]
    ids = effect_variables(state)
    terms = (Term((), absorbed=True), *(Term(*term) for term in state["in_order"]))
    variables: dict[str, Variable] = dict(ids)
    spec = Specification(Numeric(y[:, None], [record.facts.outcome]), terms, variables, [])
    model_options = ModelOptions(effects=list(ids), weights=weight, prune=None)
    frame = Frame.of(pd.DataFrame(index=pd.RangeIndex(len(y))))
    sample = pose(spec, frame, Scope({}), model_options).pruned
    # A stayer's one row has a leverage of 1, which an ordinary fit would refuse.
    factored = FactoredDesign(
        sample, *lay_out(sample.spec, sample.roles, sample.weights, Clustering(), options.method)
    )
    predictors, net_y = NamedPredictors.of(factored.design), y
    if len(state["slopes"]["values"]):
        controls = partialled["known"]
        # The controls have no columns in this design, so their predictor is empty, and their fitted
        # values count as known.
        predictors = replace(predictors, controls=LinearPredictor(()), partialled_controls=controls)
        net_y = y - controls
    imputation, is_mover = None, sample.is_mover
    assert is_mover is not None
    if state["options"]["stayers"] == "impute":
        worker, firm = (variable.codes for variable in ids.values())
        # Groups of similar matches, in which stayers borrow the movers' error variances.
        imputation = cells_of_matches(worker, firm, length, weight, net_y, is_mover)
    rule = CollapsedRule(
        factored.hat(options.jla_settings(factored.system)),
        length,
        partialled["within"],
        is_mover if state["options"]["leave_out"] == "match" else None,
        imputation,
    )
    fit = _MatchFit(rule, net_y, state["center"], partialled["squares"])
    var_y = np.array([record.facts.var_y])
    decomposition = Decomposition(fit, predictors, y, Averager(len(y), weight), var_y)
    return Estimation(factored, options, predictors, fit, decomposition)


class _MatchFit(Fit):
    """A fit on matches, with the residual sum of squares and degrees of freedom of their rows."""

    def __init__(self, rule: CollapsedRule, y: Array, center: bool, squares_within: float) -> None:
        super().__init__(rule, y, center)
        df_resid, ssr = int(rule.length.sum()) - self.system.rank, self.ssr + squares_within
        vars(self).update(df_resid=df_resid, ssr=ssr, scale=ssr / df_resid)


@dataclass(frozen=True, eq=False)
class _MatchEstimate(ComponentEstimate):
    """A component of the fit on matches."""

    @memoized
    def _variance(self, method: VarianceMethod, q: int) -> VarianceEstimate:
        """The sampling variance on the matches, plus the noise of the sums of squares within them.
        The last entry of `covariance` is for the component less its q leading directions."""
        if method != "smooth":
            raise KSSError(_NEEDS_ROWS.format(f"method={method!r}"))
        fit, variance = self.estimation.main, self.sampling_variance
        assert isinstance(fit.rule, CollapsedRule)
        estimate = variance.estimate(fit, method, q)
        # `remainder(q).blocks` has the weight B_ii of each match's error variance in the bias of
        # the component less its q leading directions. `grid.cells` has each match's group of
        # similar leverage and B_ii, by which the method "smooth" sets the level of the error
        # variances.
        added = fit.rule.added_variance(variance.remainder(q).blocks, variance.grid.cells)
        estimate.covariance[-1, -1] += added
        return estimate

    def jackknife(self, kind: JackknifeKind, time: Any) -> float:
        raise KSSError(_NEEDS_ROWS.format("A jackknife"))


@dataclass(frozen=True, eq=False)
class SavedComponents(ComponentSet):
    """The components of the fit on matches, with the values that were saved."""

    within_variance: float = 0.0  # of the fitted controls within matches, which these rows lack
    unidentified: frozenset[str] = frozenset()  # the effects that the controls overlap

    def estimate_of(self, name: str, statistic: Statistic) -> ComponentEstimate:
        return _MatchEstimate(**without_caches(super().estimate_of(name, statistic)))

    def _linearize(self, statistic: Statistic) -> Linearization:
        linearization = super()._linearize(statistic)
        if linearization.of_total:  # the component's derivative by var(y)
            raise NoStandardError(_NEEDS_ROWS.format("it involves var(y), which"))
        return linearization

    def _statistic(self, name: str, shares: bool) -> Statistic:
        """The row `name`, with the controls' variance within matches added if it was not saved.
        With `shares`, it is over var(y)."""
        statistic = super()._statistic(name, shares=False)
        assert self.saved is not None
        if name not in self.saved.index:  # a moment of sums, such as var(worker + controls)
            names = {predictor for pair in statistic.gradient for predictor in pair}
            if names & self.unidentified or (statistic.is_ratio and CONTROLS in names):
                raise KSSError(_NEEDS_ROWS.format(name))
            within = statistic.gradient.get((CONTROLS, CONTROLS), 0.0) * self.within_variance
            statistic = replace(statistic, values=statistic.values + within)
        return statistic.share(self.decomposition.total) if shares else statistic
