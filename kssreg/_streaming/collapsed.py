"""A model on a source, reduced to its matches; and the fit on those."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few
from kssreg._base.options import Method
from kssreg._components.decomposition import Decomposition, NamedPredictors
from kssreg._components.estimation import Estimation, to_tolerance
from kssreg._components.fit import Fit
from kssreg._components.moments import Averager
from kssreg._components.similar_matches import cells_of_matches
from kssreg._data.frame import Frame
from kssreg._data.sources.source import Source
from kssreg._design.design import Clustering
from kssreg._design.fit_options import FitOptions
from kssreg._design.layout import lay_out
from kssreg._design.problem import FactoredDesign
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.specification import Specification, Term
from kssreg._formula.variables import Categorical, Numeric
from kssreg._leaveout.collapsed_rows import CollapsedRule
from kssreg._linalg.regressors import LinearPredictor
from kssreg._sample.attrition import Attrition
from kssreg._sample.drop_reasons import DropReasons
from kssreg._sample.losses import lost_levels_note
from kssreg._sample.model_data import ModelData
from kssreg._sample.roles import Roles
from kssreg._sample.sample import Sample
from kssreg._streaming import passes, slopes
from kssreg._streaming.matches import Matches, Visit, collapse, opened
from kssreg._streaming.plan import NeedsRows, Plan, columns_in
from kssreg._streaming.recipe import Recipe, without_rows
from kssreg.errors import KSSError

_MOST_CONTROLS = 400
_MOST_FITTED = 2_000_000  # rows on which a transform is fitted


@dataclass(frozen=True, eq=False)
class Collapsed:
    """All that stays of the rows. `center` is the option under which it was partialled."""

    plan: Plan
    matches: Matches
    slopes: slopes.Slopes
    partialled: passes.Partialled
    center: bool
    attrition: Attrition
    notes: tuple[str, ...]

    @property
    def level(self) -> float:
        """What the plan's centres took off the fitted controls."""
        return float(self.plan.recipe.offsets @ self.slopes.values)


def reduce(
    source: Source, plan: Plan, spill: str | None, options: FitOptions
) -> tuple[Collapsed, FactoredDesign]:
    with opened(source, plan, spill) as blocks:
        matches, visit, levels, attrition, notes = collapse(blocks, plan)
        recipe, more = _fit_transforms(
            _with_levels(plan.recipe, levels), plan, visit, int(matches.length.sum())
        )
        if recipe.coding.count > min(
            _MOST_CONTROLS,
            len(matches.firm.levels) if plan.options.effects is None else _MOST_CONTROLS,
        ):
            raise NeedsRows(f"its controls have {recipe.coding.count:,} columns")
        factored, found = (
            factor(matches, plan, options.method),
            slopes.Slopes.none(len(matches.firm.levels)),
        )
        if recipe.coding.count:
            sums = slopes.add_up(visit, recipe, len(matches.firm.levels))
            known = {factor: recipe.spec.categorical(factor) for factor in sums.seen}
            lost = [
                f"{known[f].name} = {first_few(known[f].levels[~s])}"
                for f, s in sums.seen.items()
                if not s.all()
            ]
            if lost:
                recipe = _with_levels(recipe, {f: known[f].levels[s] for f, s in sums.seen.items()})
                sums = slopes.add_up(visit, recipe, len(matches.firm.levels))
            found = slopes.solve(sums, plan, recipe, matches, factored.system)
            more += [*lost_levels_note(lost), *found.notes]
            del sums
        mean = np.average(matches.mean, weights=matches.weight) - found.mean
        origin = float(mean if options.center else recipe.offsets @ found.values - plan.centre)
        arguments = (recipe, found.values, origin, plan.by_match)
        parts = list(
            blocks.map(
                "Removing the controls", passes.partial_out, lambda b: (visit.keep[b], *arguments)
            )
        )
    partialled = passes.Partialled(
        np.concatenate([part.known for part in parts]) + recipe.offsets @ found.values,
        np.concatenate([part.within for part in parts]),
        sum(part.squares for part in parts),
        sum(part.control_squares for part in parts),
        sum(part.log_weights for part in parts),
        np.concatenate([part.heaviest for part in parts]) if plan.options.weights else np.empty(0),
    )
    plan = replace(plan, recipe=recipe)
    return Collapsed(
        plan, matches, found, partialled, bool(options.center), attrition, (*notes, *more)
    ), factored


def _with_levels(recipe: Recipe, levels: dict[str, pd.Index]) -> Recipe:
    """Sorted, unless the first rows show that another order was declared."""
    variables = dict(recipe.spec.variables)
    for factor, own in levels.items():
        known = recipe.spec.categorical(factor)
        own = own.sort_values()
        if recipe.orders.get(factor) is not None:
            place = recipe.orders[factor].get_indexer(own)
            own = own[
                np.argsort(np.where(place < 0, len(recipe.orders[factor]), place), kind="stable")
            ]
        variables[factor] = replace(known, levels=own)
    return replace(recipe, spec=replace(recipe.spec, variables=variables))


def _fit_transforms(
    recipe: Recipe, plan: Plan, visit: Visit, rows: int
) -> tuple[Recipe, list[str]]:
    """Splines and scalings are fitted once, on the kept rows."""
    variables, notes = dict(recipe.spec.variables), []
    most = None if rows <= _MOST_FITTED else _MOST_FITTED // visit.blocks.count
    for factor, variable in recipe.spec.variables.items():
        if not any(variable.state.values()):
            continue
        if isinstance(variable, Categorical):
            raise NeedsRows(f"the levels of {factor} come from a fitted transform")
        columns = columns_in(factor, plan.columns)
        parts = list(
            visit.blocks.map(
                f"Fitting {factor}", passes.values_of, partial(_asking, visit, columns, most)
            )
        )
        values = pd.concat([own for own, _ in parts], ignore_index=True).sort_values(columns)
        ends = np.cumsum(np.concatenate([counts for _, counts in parts])[values.index])
        ranks = np.linspace(0, rows - 1, min(rows, _MOST_FITTED)).round()
        frame = Frame.of(values.iloc[np.searchsorted(ends, ranks, "right")].reset_index(drop=True))
        variables[factor] = without_rows(
            Evaluator(frame, recipe.scope, check_input=False).factor(factor, False)
        )
        if most is not None:
            notes.append(
                f"{factor} is fitted on {_MOST_FITTED:,} evenly spaced quantiles of the kept rows."
            )
    return replace(recipe, spec=replace(recipe.spec, variables=variables)), notes


def _asking(
    visit: Visit, columns: list[str], most: int | None, block: int
) -> tuple[Array, list[str], int | None]:
    return visit.keep[block], columns, most


def factor(matches: Matches, plan: Plan, method: Method) -> FactoredDesign:
    """The two effects on the matches, as a sample like any other, whose rows are weighted."""
    n, effects = len(matches.length), plan.effects
    variables = {
        t.factors[0]: v for t, v in zip(effects, (matches.worker, matches.firm), strict=True)
    }
    outcome = Numeric((matches.mean + plan.centre)[:, None], plan.outcome.labels)
    spec = Specification(outcome, (Term((), True), *plan.in_order), {**variables}, [])
    frame, drops, roles = (
        Frame.of(pd.DataFrame(index=pd.RangeIndex(n))),
        DropReasons.of(n),
        Roles(effects, (), (), ()),
    )
    coded = {t: (v.codes, len(v.levels)) for t, v in zip(effects, variables.values(), strict=True)}
    data = ModelData(
        *(spec, frame, plan.recipe.scope, matches.weight, "observation", None, None, coded, drops),
        stayers="rows",
        employer=matches.firm.codes,
        has_graph=True,
        notes=(),
    )
    sample = Sample(
        data, drops, np.arange(n, dtype=np.int32), frame, spec, roles, matches.weight, ()
    )
    return FactoredDesign(sample, *lay_out(spec, roles, matches.weight, Clustering(), method))


def estimate(collapsed: Collapsed, factored: FactoredDesign, options: FitOptions) -> Estimation:
    return to_tolerance(factored.system, options, partial(_once, collapsed, factored))


def _once(collapsed: Collapsed, factored: FactoredDesign, options: FitOptions) -> Estimation:
    plan, matches, parts, design = (
        collapsed.plan,
        collapsed.matches,
        collapsed.partialled,
        factored.design,
    )
    predictors, y, total = NamedPredictors.of(design), design.y, matches.weight.sum()
    if len(collapsed.slopes.values):
        known = parts.known
        has_slopes = any(map(plan.recipe.spec.numerics, plan.recipe.spec.terms))
        predictors = replace(
            predictors,
            controls=LinearPredictor(()),
            partialled_controls=known,
            has_slopes=has_slopes,
        )
        predictors, y = (
            replace(
                predictors,
                unidentified=collapsed.slopes.unidentified,
                within_variance=parts.control_squares / total,
            ),
            y - known,
        )
    hat, is_mover = factored.hat(options.jla_settings(factored.system)), factored.sample.is_mover
    assert is_mover is not None
    if (hat.blocks[is_mover] > 1 - 1e-9).any():
        raise KSSError(f"draws={options.draws} left a leverage at 1 by chance. Use more draws.")
    imputation = None
    if plan.options.stayers == "impute":
        codes = (matches.worker.codes, matches.firm.codes)
        imputation = cells_of_matches(*codes, matches.length, matches.weight, y, is_mover)
    rule = CollapsedRule(
        hat,
        matches.length,
        parts.within,
        parts.squares,
        is_mover if plan.by_match else None,
        imputation,
    )
    fit, averager = Fit(rule, y, collapsed.center), Averager(len(y), matches.weight)
    variance = averager.variance(design.y) + matches.squares / total
    decomposition = Decomposition(fit, predictors, design.y, averager, variance)
    decomposition.require_adding_up()
    return Estimation(factored, options, predictors, fit, decomposition)
