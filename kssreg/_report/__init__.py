"""What the package prints and draws. Nothing here changes an estimate.

Start at `record.py`, which has the plain numbers of a fit; `notes.py` has the notes under them.
`summary.py` and `component.py` lay the tables out, and `tables.py` renders them as text, HTML,
LaTeX or CSV. `figures.py` and `network.py` draw.
"""
