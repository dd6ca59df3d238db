"""This package is the engine of `orhorls clean`: it finds and repairs bad cells in a table of sensor readings.

Start at `repairer.py`. These words have one meaning throughout the package:

- A *glitch* is a departure of 1 to 8 rows in one column, after which the column returns to where it was.
- A column's *typical move* is its median change between consecutive readings that differ.
- A column's *bulk* is the range of levels at which its readings last, as `survey/bulk.py` finds it.
- A faulty cell is *sure* if it is to be changed, and *suspect* if it is only reported.

In the shapes of arrays, n is the number of rows and d the number of columns.
"""
