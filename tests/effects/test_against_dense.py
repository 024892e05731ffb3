"""Single effects against dense algebra and real refits, on small random panels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kssreg import KSSError, KSSResults, compare_effects
from kssreg._api.results import analysis_of
from kssreg._effects.effect import Effect
from kssreg._effects.shrinkage import smoothed_errors
from tests.designs import fit, kept, small_panel
from tests.reference import Dense, dummies, least_squares, left_out, stayers_apart

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
SEEDS = st.integers(0, 10**6)
# Each formula's effects, and whether it has the control x and each worker's own slope on z.
MODELS = {
    "y ~ 1 | worker + firm": (["worker", "firm"], False, False),
    "y ~ x | worker + firm": (["worker", "firm"], True, False),
    "y ~ x + C(worker):z | worker + firm": (["worker", "firm"], True, True),
    "y ~ x | firm": (["firm"], True, False),
}


@dataclass
class Case:
    res: KSSResults
    rows: pd.DataFrame
    dense: Dense
    leave_out: str

    def levels(self, name):
        """The matrix from all coefficients to one effect's, less their mean over rows."""
        picked = np.eye(self.dense.k)[self.dense.columns[name]]
        return picked - self.dense.w @ dummies(self.rows, name) @ picked / self.dense.w.sum()

    def refitted(self, name, units):
        """Each row's effect from least squares without its unit."""
        dense, by_row = self.dense, dummies(self.rows, name) @ self.levels(name)
        values = np.empty(dense.n)
        for unit in np.unique(units):
            out = units == unit
            values[out] = by_row[out] @ least_squares(dense.x[~out], dense.wy[~out])
        return values


@st.composite
def cases(draw):
    formula = draw(st.sampled_from(list(MODELS)))
    effects, has_x, has_slopes = MODELS[formula]
    units = ["observation", "cluster", "worker", *["match"] * (len(effects) - 1)]
    leave_out, weights = draw(st.sampled_from(units)), draw(st.sampled_from([None, "w"]))
    data = small_panel(draw(SEEDS), workers=18, rows=(5, 8) if has_slopes else (2, 6), move=0.6)
    data["new"] = (data.y + data.z).mask(data.job == 0)
    # As leave_out=, "worker" names the first effect, which is the firm if there is no other.
    data["person"] = data.worker
    unit = "person" if leave_out == "worker" and len(effects) == 1 else leave_out
    try:
        res = fit(formula, data, leave_out=unit, weights=weights)
    except KSSError:
        assume(False)
    rows = kept(res, data)
    groups = {name: dummies(rows, name) for name in effects}
    if has_slopes:
        groups["slopes"] = groups["worker"] * rows[["z"]].to_numpy()
    if has_x:
        groups["x"] = rows[["x"]].to_numpy()
    clusters = left_out(rows, unit, ["z"] * has_slopes) if len(effects) > 1 else rows.get(unit)
    return Case(res, rows, Dense(groups, rows.y, rows.get(weights), clusters), leave_out)


def effects_of(case):
    return [name for name in ("worker", "firm") if name in case.dense.columns]


def is_nested(case, name):
    """Whether each row's unit has all the rows of some level."""
    units = pd.Series(case.dense.clusters, case.rows.index)
    alone = units.groupby(case.rows[name]).transform("nunique") == 1
    return alone.groupby(units).transform("any").to_numpy()


@settings(max_examples=6)
@given(case=cases())
def test_leave_out_effects_equal_refits(case):
    for name in effects_of(case):
        expected = np.where(is_nested(case, name), np.nan, case.refitted(name, case.dense.clusters))
        values = case.res.leave_out_effects(name)
        assert values.index.equals(case.rows.index) and values.name == f"{name}_effect"
        assert_allclose(values, expected, 1e-7, 1e-9)


def error_covariance(case, name):
    """The smoothed covariance that weighs the rows, and the errors' mean variance. The smoothing is
    an input here: it has its own tests."""
    estimation = analysis_of(case.res).estimation
    variances = smoothed_errors(estimation, Effect.of(estimation, name)).variances
    codes = np.arange(case.dense.n) if len(variances[0]) == case.dense.n else None
    codes = estimation.sample.clusters if estimation.sample.clusters is not None else codes
    mean = variances[-1].mean()
    across, along = (np.maximum(variances[part], 1e-4 * mean)[codes] for part in (0, -1))
    sparse = case.dense.raw[:, : case.dense.columns.get("x", slice(None, None)).start]
    if len(variances) == 1 or pd.DataFrame(sparse).groupby(codes).nunique().max().max() == 1:
        return np.diag(along), mean
    across = np.minimum(across, along)
    direction = np.sqrt(case.dense.w / np.bincount(codes, case.dense.w)[codes])
    excess = np.maximum(along - across, 1e-4 * mean)
    return np.diag(across) + case.dense.same * np.outer(excess * direction, direction), mean


def posterior(case, name, regressors, variance):
    """The posterior means of the centred effects and of their prior, and the effects' variances.

    The unknowns are the changes in the effects' coefficients, the controls' noise, and the prior's
    coefficients.
    """
    dense, levels = case.dense, case.levels(name)
    covariance, mean_variance = error_covariance(case, name)
    k = dense.columns["x"].start if "x" in dense.columns else dense.k
    sparse, controls = dense.x[:, :k], dense.x[:, k:]
    slopes = least_squares(sparse, controls)
    moved = levels[:, :k] @ slopes / np.linalg.norm(controls - sparse @ slopes, axis=0)
    effects = np.hstack([levels[:, :k], moved, 0 * regressors])
    prior = np.hstack([0 * levels[:, :k], 0 * moved, regressors])
    precision = (effects - prior).T @ (effects - prior) / variance
    precision[:k, :k] += sparse.T @ np.linalg.solve(covariance, sparse)
    precision[k : dense.k, k : dense.k] += np.eye(dense.k - k) / mean_variance
    raw = levels @ dense.beta
    right = -(effects - prior).T @ raw / variance
    right[:k] += sparse.T @ np.linalg.solve(covariance, dense.residual)
    inverse = np.linalg.pinv(precision, 1e-13, hermitian=True)
    unknowns = inverse @ right
    return raw + effects @ unknowns, prior @ unknowns, np.diag(effects @ inverse @ effects.T)


@settings(max_examples=10)
@given(case=cases(), has_observable=st.booleans())
def test_shrunken_effects_equal_the_dense_posterior(case, has_observable):
    dense = case.dense
    for name in effects_of(case):
        table = case.res.shrink(name, "z" if has_observable else "1", alpha=0.1)
        if is_nested(case, name).any() and case.leave_out != "match":
            assert table["shrunk"].isna().all() and "not identified" in table.attrs["notes"][0]
            continue
        members, levels = dummies(case.rows, name).T * dense.w, case.levels(name)
        regressors = np.column_stack(
            [np.ones(len(members)), members @ case.rows.z / members.sum(1)]
        )
        regressors = regressors[:, : 1 + has_observable]
        off = np.eye(len(members)) - regressors @ np.linalg.pinv(regressors)
        freedom = len(members) - regressors.shape[1]
        variance = dense.estimates(levels.T @ off @ levels / freedom)[2]
        raw = levels @ dense.beta
        assert_allclose(table.prior_variance, variance, 1e-7)
        assert_allclose(table["effect"], raw, 1e-7, 1e-9)
        if variance <= 0:
            assert table["shrunk"].equals(table["prior"]) and table["se"].isna().all()
            continue
        shrunk, prior, variances = posterior(case, name, regressors, variance)
        assert_allclose(table["shrunk"], shrunk, 1e-7, 1e-8)
        assert_allclose(table["prior"], prior, 1e-7, 1e-8)
        above, below = (posterior(case, name, regressors, variance * f)[0] for f in (1.001, 0.999))
        derivative = (above - below) / (0.002 * variance)
        reach = raw - prior + np.average(prior, weights=members.sum(1))
        moves = np.minimum(abs(derivative) * np.std((off @ raw) ** 2) / freedom**0.5, abs(reach))
        assert_allclose(table["se"] ** 2, variances + 2 * moves**2, 1e-7, 1e-5 * max(moves**2))
        assert_allclose(table["upper"] - table["shrunk"], 1.6448536270 * table["se"], 1e-9)


@settings(max_examples=10)
@given(case=cases(), both=st.booleans())
def test_the_second_stage_solves_the_dense_corrected_equations(case, both):
    dense, rows = case.dense, case.rows
    names = effects_of(case)[0 if both else -1 :]
    terms = [f"{name}_effect" for name in names]
    stage = case.res.second_stage(f"new ~ {' + '.join(terms)} + x + C(half)")
    weights, outcome = dense.w * rows.new.notna().to_numpy(), rows.new.fillna(0).to_numpy()
    controls = np.column_stack([np.ones(dense.n), rows.half, rows.x])
    on_controls = np.linalg.solve(controls.T * weights @ controls, controls.T * weights)
    net = np.diag(weights) @ (np.eye(dense.n) - controls @ on_controls)
    sides = [dummies(rows, name) @ case.levels(name) for name in names]
    estimates = np.column_stack([side @ dense.beta for side in sides])

    def coefficients(slopes):
        return [*on_controls @ (outcome - estimates @ slopes), *slopes]

    labels = ["Intercept", "C(half)[T.1]", "x", *terms]
    naive = np.linalg.solve(estimates.T @ net @ estimates, estimates.T @ net @ outcome)
    assert_allclose(stage.params_naive[labels], coefficients(naive), 1e-7, 1e-9)
    assert stage.nobs == rows.new.notna().sum()
    units = dense.clusters
    if any(is_nested(case, name).any() for name in names):
        if case.leave_out != "match":
            assert stage.params.isna().all() and "not identified" in " ".join(stage.notes)
            return
        units = stayers_apart(rows)
    forms = [[a.T @ net @ b + b.T @ net @ a for a in sides] for b in sides]
    moments = np.array([[dense.estimates(form / 2)[2] for form in row] for row in forms])
    if np.linalg.eigvalsh(moments)[0] <= 0:
        assert stage.params.isna().all() and np.isinf(stage.conf_int().loc[terms]).all().all()
        return
    products = [case.refitted(name, units) @ net @ outcome for name in names]
    assert_allclose(
        stage.params[labels], coefficients(np.linalg.solve(moments, products)), 1e-7, 1e-9
    )
    assert (stage.bse > 0).all()


@settings(max_examples=6)
@given(
    seed=SEEDS,
    leave_out=st.sampled_from(["observation", "match", "worker", "firm_job"]),
    weights=st.sampled_from([None, "w"]),
)
def test_the_gap_equals_its_dense_definition(seed, leave_out, weights):
    data = small_panel(seed, workers=50, firms=6, move=0.7)
    data = data.assign(second=data.worker % 2, firm_job=4 * data.firm + data.job)
    data = data[(data.firm < 5) | (data.second == 0)]  # a level that only one group has
    try:
        comparison = compare_effects(
            "y ~ x | worker + firm", data, "firm", "second", leave_out=leave_out, weights=weights
        )
    except KSSError:
        assume(False)
    common, zero = comparison.effects.index, list(comparison.effects.index[:2])
    fits, effects, shares = [], [], []
    for res in comparison.results.values():
        rows = kept(res, data)
        groups = {name: dummies(rows, name) for name in ("worker", "firm")}
        groups["x"] = rows[["x"]].to_numpy()
        dense = Dense(groups, rows.y, rows.get(weights), left_out(rows, leave_out))
        firms = np.unique(rows.firm)
        levels = pd.DataFrame(np.eye(dense.k)[dense.columns["firm"]], firms).loc[common]
        totals = pd.Series(dense.w @ groups["firm"], firms)[common]
        effects.append(levels - totals[zero] @ levels.loc[zero] / totals[zero].sum())
        shares.append(totals / totals.sum())
        fits.append(dense)
    (s1, s2), (psi1, psi2) = shares, effects
    functions = [np.array([s1, s1 - s2, s2]) @ psi1, -np.array([s2, 0 * s2, s2]) @ psi2]
    parts = [(f.to_numpy(), dense) for f, dense in zip(functions, fits, strict=True)]
    table = comparison.gap(zero)
    assert list(table.index) == ["gap", "sorting", "pay setting"]
    assert_allclose(table["estimate"], sum(f @ dense.beta for f, dense in parts), 1e-7, 1e-10)
    variances = sum(np.diag(f @ dense.covariance @ f.T) for f, dense in parts)
    if leave_out == "firm_job":  # both groups have rows in these clusters
        scores = np.zeros((24, 3))
        for f, dense in parts:
            values, vectors = np.linalg.eigh((np.eye(dense.n) - dense.hat) * dense.same)
            root = vectors * np.where(values > 1e-9, values, np.inf) ** -0.5 @ vectors.T
            np.add.at(scores, dense.clusters, (f @ dense.pinv * (root @ dense.residual)).T)
        variances = (scores**2).sum(axis=0)
    assert_allclose(table["se"] ** 2, np.where(variances < 0, np.nan, variances), 1e-7)
    alone = comparison.gap()
    assert_allclose(alone.loc["sorting"], table.loc["sorting"], 1e-9)
    assert alone.drop("sorting").isna().all().all() and "zero=" in alone.attrs["notes"][0]
