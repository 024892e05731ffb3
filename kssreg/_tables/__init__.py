"""The tables that come after the decomposition."""
