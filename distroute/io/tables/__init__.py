"""One table, whatever held it: separators, workbooks, headers and cells."""

from distroute.io.tables.files import memory_table, read_result_table, read_table, write_table
from distroute.io.tables.table import Table, locate

__all__ = ["Table", "locate", "memory_table", "read_result_table", "read_table", "write_table"]
