"""This package reads tables with named or numbered columns: delimited text, loggers' lines, workbooks and Parquet.

`table.py` defines what every table offers. A text file passes through these modules in turn:

1. `lines.py` decodes the bytes into lines.
2. `text_head.py` reads the first lines, until `line_formats.py` or `text_layout.py` has found their layout.
3. `text.py` streams the rows. It gives ordinary lines to `bulk_text.py`, and all others to `records.py`.
4. `cells.py` and `values.py` split a line into cells and read each cell as a number.

For `clean`, `original.py` keeps the file's bytes, and `style.py` writes a repaired number like its neighbours.
"""
