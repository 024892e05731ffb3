import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

from kssreg import KSSError
from kssreg._linalg.cholesky import factor as factor_module
from kssreg._linalg.cholesky import ordering
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.cholesky.symbolic import Symbolic


def laplacian(rng, size, links, ridge):
    ends = rng.integers(size, size=(2, links))
    weights = sparse.csr_matrix((rng.uniform(0.5, 2, links), ends), (size, size))
    weights = sparse.triu(weights + weights.T, 1)
    weights = weights + weights.T
    return (sparse.diags(np.asarray(weights.sum(axis=1)).ravel() + ridge) - weights).tocsr()


@given(
    st.integers(0, 10**6), st.sampled_from([1, 2, 9, 60, 300, 900]), st.sampled_from([0.7, 2, 6])
)
def test_inverse_derivative_and_solves(seed, size, density):
    rng = np.random.default_rng(seed)
    matrix = laplacian(rng, size, int(density * size), 0.1)
    upper = sparse.triu(matrix, format="csr")
    factor = Cholesky(Symbolic(upper), upper.data, np.zeros(size))
    inverse, at, direction = np.linalg.inv(matrix.toarray()), upper.nonzero(), upper.copy()
    direction.data = rng.standard_normal(upper.nnz)
    whole = (direction + sparse.triu(direction, 1).T).toarray()
    assert_allclose(factor.inverse(), inverse[at], atol=1e-11)
    assert_allclose(factor.sandwich(direction.data), (inverse @ whole @ inverse)[at], atol=1e-10)
    assert_allclose(factor.solve(whole[:, :3]), inverse @ whole[:, :3], atol=1e-11)


@given(
    st.integers(0, 10**6),
    st.sampled_from([12, 70, 400, 1300]),
    st.sampled_from([1.2, 3, 7]),
    st.sampled_from([0, 0.1]),
)
def test_the_derivative_through_the_fringe(seed, size, density, ridge):
    """With no ridge, each connected set has a column skipped, in the core or out of it."""
    rng = np.random.default_rng(seed)
    matrix = laplacian(rng, size, int(density * size), ridge)
    upper = sparse.triu(matrix + sparse.identity(size), format="csr")
    at, direction = upper.nonzero(), upper.copy()
    direction.data = rng.standard_normal(upper.nnz)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factor_module, "_SMALL", 0)
        patch.setattr(factor_module, "cost_through_fringe", lambda *_: -np.inf)
        factor = Cholesky(Symbolic(upper), matrix.toarray()[at], np.full(size, 1e-9))
        found = factor.sandwich(direction.data)
    kept, inverse = np.ix_(~factor.skipped, ~factor.skipped), np.zeros((size, size))
    inverse[kept] = np.linalg.inv(matrix.toarray()[kept])
    expected = inverse @ (direction + sparse.triu(direction, 1).T).toarray() @ inverse
    assert factor._fringe is not None or size == 12 or factor.symbolic.dense_block == size
    assert_allclose(found, expected[at], atol=1e-11 * np.abs(expected).max())


def test_dependent_columns_are_skipped():
    rng = np.random.default_rng(0)
    matrix = sparse.block_diag([laplacian(rng, size, 9 * size, 0) for size in (400, 30, 8)]).tocsr()
    upper = sparse.triu(matrix, format="csr")
    factor = Cholesky(Symbolic(upper), upper.data, np.full(438, 1e-9))
    assert factor.skipped.sum() == 3
    right = matrix @ rng.standard_normal((438, 2))
    assert_allclose(matrix @ factor.solve(right), right, atol=1e-9)


def test_the_order_fills_no_more_than_superlu_s():
    matrix = laplacian(np.random.default_rng(0), 3000, 5000, 0.1)
    order = ordering.fill_reducing_order(matrix, ordering.backend(), np.inf)[0]
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    ours = splu(matrix[order][:, order].tocsc(), "NATURAL", **options).L.nnz
    assert ours < 1.1 * splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options).L.nnz


def test_a_missing_cholmod_is_an_error_only_if_asked_for(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    monkeypatch.delenv("KSSREG_BACKEND", raising=False)
    assert ordering.backend() == "numba"
    monkeypatch.setenv("KSSREG_BACKEND", "cholmod")
    with pytest.raises(KSSError, match=r"kssreg\[cholmod\]"):
        ordering.backend()


def test_a_later_process_loads_the_kernels_from_the_cache(res):
    code = """
import kssreg
from kssreg._linalg.cholesky import supernodal
kssreg.KSSModel.from_formula("y ~ C(worker) + C(firm)", kssreg.simulate.panel(300, 9)).fit()
print(len(supernodal.factor.stats.cache_hits), len(supernodal.factor.stats.cache_misses))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["1", "0"], "")


@pytest.mark.parametrize("size", [40, 600])
def test_a_full_pattern_is_one_dense_block(size):
    """The larger one takes no search for an order."""
    matrix = laplacian(np.random.default_rng(0), size, size * size, 0.1)
    upper = sparse.triu(matrix, format="csr")
    factor = Cholesky(Symbolic(upper), upper.data, np.zeros(size))
    inverse, at = np.linalg.inv(matrix.toarray()), upper.nonzero()
    assert factor.symbolic.dense_block == size and upper.nnz < size * (size + 1) / 2
    assert_allclose(factor.inverse(), inverse[at], 1e-9)
    assert_allclose(factor.square, (inverse @ inverse)[at], 1e-9)
