"""One class for each format of a single file. `detection.py` chooses among them."""
