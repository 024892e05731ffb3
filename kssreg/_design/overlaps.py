"""What the data leave open between the controls and the effects, and what rests on a zero."""

import numpy as np

from kssreg._base.arrays import Array, is_constant_within
from kssreg._design.design import Design, slot_values
from kssreg._formula.specification import Term
from kssreg._formula.variables import Numeric
from kssreg._linalg.regressors import LinearPredictor
from kssreg._linalg.system import System


def _moved(design: Design, change: Array, least: float) -> tuple[list[str], list[Term]]:
    """The effects and the controls whose values vary along a change of the coefficients."""
    regressors, terms = design.regressors, []
    effects = [
        n
        for n, predictor in design.effects.items()
        if np.ptp(regressors.values(predictor, change)) > least
    ]
    for b, family in enumerate(design.families):
        for s, term in enumerate(family.terms):
            if family.terms[0] not in design.roles.effects:
                terms += [term] * bool(
                    np.ptp(regressors.values(LinearPredictor(((b, s),)), change)) > least
                )
    raw = design.transform @ change[regressors.offsets[-2] :]
    for column, coefficient in zip(design.columns, raw, strict=True):
        values = slot_values(design.spec, column.slot) if coefficient else None
        terms += [column.term] * bool(
            values is not None and abs(coefficient) * np.ptp(values) > least
        )
    return effects, [term for term in design.spec.terms if term in terms]


def _is_joint(effects: list[str], controls: list[Term]) -> bool:
    return bool(effects and controls) and len(effects) + len(controls) > 2


def is_left_open(design: Design, system: System, column: int) -> bool:
    """Whether a dense column that the others span stays in the model, unidentified.

    It is dropped if that moves no effect, or if its term overlaps one effect by itself. Otherwise
    no convention exists, and dropping it would choose one silently.
    """
    if not design.effects:
        return False
    regressors = system.regressors
    values = regressors.dense[:, column]
    change = -(system.basis @ system.coefficients(regressors.weigh(values)))
    change[regressors.offsets[-2] + column] += 1
    return _is_joint(*_moved(design, change, 1e-5 * np.ptp(values)))


def open_notes(design: Design, system: System) -> list[str]:
    if system.only_levels_are_free or not design.effects:
        return []
    effects, controls = _moved(design, system.null[:, 0], 1e-5)
    return [joint_note(effects, controls)] if _is_joint(effects, controls) else []


def joint_note(effects: list[str], controls: list[Term]) -> str:
    return (
        f"{' and '.join(term.label for term in controls)} overlap{'s' * (len(controls) == 1)} the "
        f"effects of {' and '.join(effects)} only together, as age and year do given workers. The "
        "data cannot divide the shared part, so the components and coefficients that depend on it "
        "are NaN. Leave out the linear term, and centre the others at an age where the profile is "
        "flat, as in I((age - 40)**2) + I((age - 40)**3)."
    )


def centring_notes(design: Design) -> tuple[list[str], list[str]]:
    """Say at which value of a slope's variable an effect is measured: first where that is far
    from the data, then where it is not."""
    spec, found = design.spec, dict[tuple[str, bool], list[str]]()
    interactions = [t for t in spec.terms if len(t.factors) > 1 and t not in design.roles.dropped]
    for term, factor in ((t, f) for t in interactions for f in spec.numerics(t)):
        values = spec.numeric(factor).values
        others = [spec.variables[f] for f in term.factors if f != factor]
        columns = [c for v in others for c in (v.values.T if isinstance(v, Numeric) else [v.codes])]
        for name, predictor in design.effects.items():
            codes = design.family_of(predictor).block.codes
            if all(is_constant_within(column, codes) for column in columns):
                is_far = bool((np.abs(values.mean(axis=0)) > 2 * values.std(axis=0)).any())
                if not is_constant_within(values[:, 0], codes):
                    found.setdefault((name, is_far), []).append(factor)
    notes: tuple[list[str], list[str]] = [], []
    for (name, is_far), factors in found.items():
        at = " and ".join(f"{factor} = 0" for factor in dict.fromkeys(factors))
        advice = ", which is far from the data. Centre it, as in I(year - 2000)" * is_far
        notes[not is_far].append(f"var({name}) and its covariances are those at {at}{advice}.")
    return notes
