"""The one reader of data that is not in memory: files, folders and other libraries' queries.

A `Source` yields its columns in pieces, as Arrow arrays. `Reading` keeps the pieces, in memory or
on disk, and `settling` gives each column one type over all of them. Start at `reading.py`.
"""
