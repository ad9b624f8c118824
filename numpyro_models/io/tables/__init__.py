"""Tables as people save them, read with messages that name the file, the row and the column."""

from numpyro_models.io.cells import MISSING, MISSING_NUMBER
from numpyro_models.io.tables.reading import TableSource, read_table, table_from_rows
from numpyro_models.io.tables.selection import Where
from numpyro_models.io.tables.table import Columns, Table, beside

__all__ = [
    "MISSING",
    "MISSING_NUMBER",
    "Columns",
    "Table",
    "TableSource",
    "Where",
    "beside",
    "read_table",
    "table_from_rows",
]
