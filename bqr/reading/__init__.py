"""Tables from users' files: read exactly, or refused with the cause and the remedy.

Text files (`encoding`, `delimited`) and workbooks (`workbook`) become rows of cells. `layout` finds the
table among those rows, and `columns` types it, with `numerals` for the spelling of numbers. Parquet and
Stata files declare their own names and types (`typed`).
"""

from bqr.reading.safe_csv import to_safe_csv
from bqr.reading.table import read_table

__all__ = ["read_table", "to_safe_csv"]
