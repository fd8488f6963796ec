"""Workbooks of every kind. Formulas give their saved values and are never run.

Calamine reads the values (`sheet`). It passes over what else bears on them, such as a spreadsheet error or a
"<" in a number format, so a module for each kind of file looks for those (`marks`).
"""

from bqr.reading.workbook.sheet import read_sheet

__all__ = ["read_sheet"]
