import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kssreg._linalg.cholesky import blas
from kssreg._linalg.products import dense_times

LAYOUTS = [np.ascontiguousarray, np.asfortranarray, lambda a: np.repeat(a, 2, axis=0)[::2]]


@pytest.mark.parametrize("first", LAYOUTS)
@pytest.mark.parametrize("second", LAYOUTS)
def test_tall_dense_products_in_any_layout(first, second):
    rng = np.random.default_rng(0)
    for p, q in ((1, ()), (3, ()), (1, (4,)), (3, (1,)), (5, (7,)), (0, (2,))):
        a = first(rng.random((5001, p)))
        short, tall = (second(rng.random((rows, *q))) for rows in (p, len(a)))
        assert_allclose(dense_times(a, short), a @ short, 1e-12)
        assert_allclose(dense_times(a, tall, True), a.T @ tall, 1e-12)


def test_blas_gets_integers_that_read_the_same_in_32_and_64_bits():
    passed = np.array([7], blas._INTEGER.name)
    assert passed.view(np.int32)[0] == 7 and (
        sys.byteorder == "big" or passed.view(np.int64)[0] == 7
    )
