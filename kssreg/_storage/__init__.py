"""The file format of saved results, and the export of rows to Parquet.

Start at `saved.py`, which turns a fit's values into plain dicts and back; `collapsed.py` does so
for a fit on a lazy source. `archive.py` writes those dicts as a file, and `migration.py` updates
those of older files. `rows.py` writes Parquet.
"""
