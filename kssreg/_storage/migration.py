"""Bring the contents of a file from an earlier format up to the present one."""

from .saved import State


def migrate(state: State, version: int) -> State:
    return _from_version_1(state) if version == 1 else state


def _from_version_1(state: State) -> State:
    """It kept no constants of the formula, nor whether `use_t` was the default."""
    is_default = state["use_t"] == (state["cov_type"] == "nonrobust")
    return {**state, "scope": {}, "use_t": None if is_default else state["use_t"]}
