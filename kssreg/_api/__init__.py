"""The public classes and functions, which wire the layers below together."""

# Loaded results need a model, even if a pickle has imported only the module of the results.
from kssreg._api import model as model
