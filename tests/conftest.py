import os
import sys
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings

from kssreg import KSSModel, simulate
from kssreg.simulate import register

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=16,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # a smaller seed is no simpler case
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure():
    # Test processes share the cores, so those that start from here need no BLAS threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def closed_figures():
    """matplotlib warns of many open figures, whichever tests left them."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def public(name):
    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is other people's data, and is not distributed with kssreg")
    return path


@pytest.fixture(scope="session")
def veneto_path():
    return public("veneto.csv")


@pytest.fixture(scope="session")
def village():
    return register("village")


@pytest.fixture(scope="session")
def one_market(village):
    return village[village.market == 1]


@pytest.fixture(scope="session")
def hamlet(village):
    """Small enough for the dense reference: the careers that lie within a few firms."""
    firms = village.firm.value_counts().index[:14]
    rows = village[village.firm.isin(firms)]
    mover = rows.groupby("worker").firm.transform("nunique") > 1
    workers = [*rows.worker[mover].unique()[:55], *rows.worker[~mover].unique()[:35]]
    return rows[rows.worker.isin(workers)]


@pytest.fixture(scope="session")
def veneto(veneto_path):
    return pd.read_csv(veneto_path)


@pytest.fixture
def data():
    return simulate.panel(workers=300, firms=15, periods=3, move_rate=0.5, seed=1)


@pytest.fixture
def res(data):
    return KSSModel.from_formula("y ~ C(worker) + C(firm) + x", data).fit()
