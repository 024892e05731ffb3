from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from kssreg import KSSModel, simulate

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def veneto_path():
    path = Path(__file__).parents[2] / "shared" / "data" / "veneto.csv"
    if not path.exists():
        pytest.skip("veneto.csv is the paper's authors' data, and is not distributed with kssreg")
    return path


@pytest.fixture(scope="session")
def veneto(veneto_path):
    return pd.read_csv(veneto_path)


@pytest.fixture
def data():
    return simulate.panel(workers=300, firms=15, periods=3, move_rate=0.5, seed=1)


@pytest.fixture
def res(data):
    return KSSModel.from_formula("y ~ C(worker) + C(firm) + x", data).fit()
