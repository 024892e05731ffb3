import pytest

from kssreg import simulate


@pytest.fixture(scope="module")
def d():
    """A panel in the order of its years, 2000 to 2002, with 12 firms."""
    data = simulate.panel(workers=120, firms=12, periods=3, move_rate=0.6, seed=0)
    data = data[["worker", "firm", "year", "x", "y"]].sort_values("year", kind="stable")
    return data.reset_index(drop=True)
