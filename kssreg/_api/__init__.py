"""The public classes and functions, which only wire the layers below together.

Start at `model.py` (`KSSModel`) and `results.py` (`KSSResults`). The results hold a `FitState`
(`state.py`), and leave the work to an `Analysis` (`analysis.py`). Most other
modules define one kind of object that the results return, or a function that compares fits.
"""

# Importing `model` tells `KSSResults` how to build the model of loaded results. It must happen
# even if a pickle imports only the module of the results.
from kssreg._api import model as model
