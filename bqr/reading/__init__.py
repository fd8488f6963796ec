"""Tables from users' files: read exactly, or refused with the cause and the remedy.

Libraries parse the files, and this package looks for what could be read in two ways. Text (`encoding`,
`delimited`) and workbooks (`workbook`) become columns of cells. `layout` finds the table among them, and
`columns` types it, with `numerals` for the spelling of numbers. The files of Parquet (`typed`), of Stata,
SPSS and SAS (`labelled`) and of R (`r_data`) declare their own names and types.
"""

from bqr.reading.safe_csv import to_safe_csv
from bqr.reading.table import read_table

__all__ = ["read_table", "to_safe_csv"]
