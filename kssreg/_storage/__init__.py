"""The file format of saved results, and the export of rows to Parquet.

Start at `saved.py`, which turns a fit's values into plain dicts and back. `archive.py` writes those
dicts as a file, and `migration.py` updates those of older files. `matches/` serves the fits that
release 0.2 saved without their rows. `rows.py` writes Parquet.
"""
