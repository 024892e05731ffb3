"""Detect when the split of the fit between effects and controls is not identified, and say so.

An *effect* is a categorical term that has rows in the variance decomposition, such as worker or
firm; the other terms are *controls*. Terms *overlap* if there is a *null vector* that moves them: a
change of the coefficients that leaves every fitted value as it is.

An overlap of one control with one effect is settled by convention, in favour of the effect. A
*joint* overlap takes three terms or more, as age, year and worker do, and has no convention: what
depends on it is reported as NaN.

Also here are the notes on centring. With a term such as female:year, the worker effects are those
at year = 0, so their variance depends on where that zero lies.

A *family* is the terms that share their categorical factors, and a `LinearPredictor` picks one of
its intercepts or slopes as (family, slot). Terms with numbers alone are *dense columns*; their
coefficients come last, and `design.transform` takes them to those of the raw columns. `system` is
the normal equations, whose `basis` takes the solver's coefficients to the design's.

A *slot* is an intercept, or the product of numeric columns that a slope multiplies. `slot_values`
gives it by row, or None for all ones. `regressors.values(predictor, coefficients)` is that part of
each row's fitted value, `regressors.weigh` multiplies rows by the root weights, and
`regressors.dense_start` is the position of the first dense coefficient. `roles.dropped` are the
terms that are out of the model.
"""

from typing import NamedTuple

import numpy as np

from kssreg._base.arrays import Array, is_constant_within
from kssreg._design.design import Design, slot_values
from kssreg._formula.specification import Term
from kssreg._formula.variables import Numeric
from kssreg._linalg.regressors import LinearPredictor
from kssreg._linalg.system import System

_NEGLIGIBLE_CHANGE = 1e-5  # of a null vector's size: a term that moves less moves by rounding alone
_FAR_FROM_ZERO = 2  # standard deviations; zero is outside the data if the mean is further off


def _moved_terms(design: Design, change: Array, threshold: float) -> tuple[list[str], list[Term]]:
    """The names of the effects, and the control terms, that a change of the coefficients moves by
    more than a constant: the range of their change over the rows exceeds `threshold`."""
    regressors = design.regressors

    def moves(predictor: LinearPredictor) -> bool:
        return bool(np.ptp(regressors.values(predictor, change)) > threshold)

    effects = [name for name, predictor in design.effects.items() if moves(predictor)]
    controls = []
    for b, family in enumerate(design.families):
        if family.terms[0] not in design.roles.effects:
            for s, term in enumerate(family.terms):
                if moves(LinearPredictor(((b, s),))):
                    controls.append(term)
    first_dense = regressors.dense_start
    raw_coefficients = design.transform @ change[first_dense:]
    for column, coefficient in zip(design.columns, raw_coefficients, strict=True):
        values = slot_values(design.spec, column.slot) if coefficient else None
        if values is not None and abs(coefficient) * np.ptp(values) > threshold:
            controls.append(column.term)
    return effects, [term for term in design.spec.terms if term in controls]


def _is_joint(effects: list[str], controls: list[Term]) -> bool:
    """Whether an overlap has an effect, a control and at least one more term."""
    return bool(effects and controls) and len(effects) + len(controls) > 2


def stays_unidentified(design: Design, system: System, column: int) -> bool:
    """Whether the dense column at this position, which the others span, must stay in the model.

    It can be dropped if that moves no effect, or if its term overlaps one effect by itself. In a
    joint overlap, dropping it would choose a convention silently.
    """
    if not design.effects:
        return False
    regressors = system.regressors
    values = regressors.dense[:, column]
    # The column less its own fit on the other columns is zero, which gives a null vector.
    null_vector = -(system.basis @ system.coefficients(regressors.weigh(values)))
    first_dense = regressors.dense_start
    null_vector[first_dense + column] += 1
    effects, controls = _moved_terms(design, null_vector, _NEGLIGIBLE_CHANGE * np.ptp(values))
    return _is_joint(effects, controls)


def joint_overlap_notes(design: Design, system: System) -> list[str]:
    """The warning about a joint overlap, if the model has one."""
    # A constant can always pass between sets of dummies, and does no harm.
    if system.only_constants_unidentified or not design.effects:
        return []
    random_null_vector = system.null[:, 0]  # each column is one; a single one serves
    effects, controls = _moved_terms(design, random_null_vector, _NEGLIGIBLE_CHANGE)
    return [joint_note(effects, controls)] if _is_joint(effects, controls) else []


def joint_note(effects: list[str], controls: list[Term]) -> str:
    """The text of the warning that these controls overlap these effects jointly."""
    verb = "overlaps" if len(controls) == 1 else "overlap"
    return (
        f"{' and '.join(term.label for term in controls)} {verb} the "
        f"effects of {' and '.join(effects)} only together, as age and year do given workers. The "
        "data cannot divide the shared part, so the components and coefficients that depend on it "
        "are NaN. Leave out the linear term, and centre the others at an age where the profile is "
        "flat, as in I((age - 40)**2) + I((age - 40)**3)."
    )


class CentringNotes(NamedTuple):
    """The notes that an effect is measured where a covariate is zero."""

    far: list[str]  # zero is far from the data, which deserves a warning
    near: list[str]  # zero is within the data


def centring_notes(design: Design) -> CentringNotes:
    """Find the effects that depend on the zero of a covariate in an interaction.

    An effect does so if the covariate varies within its levels and the interaction's other factors
    do not: a shift of the covariate then goes into the effect.
    """
    spec = design.spec
    covariates: dict[tuple[str, bool], list[str]] = {}  # by the effect, and whether zero is far
    interactions = [t for t in spec.terms if len(t.factors) > 1 and t not in design.roles.dropped]
    for term in interactions:
        for factor in spec.numerics(term):
            values = spec.numeric(factor).values
            other_columns = _other_columns(design, term, factor)
            for name, predictor in design.effects.items():
                codes = design.family_of(predictor).block.codes
                if all(is_constant_within(column, codes) for column in other_columns):
                    distance = np.abs(values.mean(axis=0))
                    is_far = bool((distance > _FAR_FROM_ZERO * values.std(axis=0)).any())
                    if not is_constant_within(values[:, 0], codes):
                        covariates.setdefault((name, is_far), []).append(factor)
    notes = CentringNotes(far=[], near=[])
    for (name, is_far), factors in covariates.items():
        zeros = " and ".join(f"{factor} = 0" for factor in dict.fromkeys(factors))
        note = f"var({name}) and its covariances are those at {zeros}"
        if is_far:
            notes.far.append(
                f"{note}, which is far from the data. Centre it, as in I(year - 2000)."
            )
        else:
            notes.near.append(f"{note}.")
    return notes


def _other_columns(design: Design, term: Term, factor: str) -> list[Array]:
    """The values or codes, one for each row, of all of a term's factors but `factor`."""
    columns: list[Array] = []
    for name in term.factors:
        if name != factor:
            variable = design.spec.variables[name]
            columns.extend(variable.values.T if isinstance(variable, Numeric) else [variable.codes])
    return columns
