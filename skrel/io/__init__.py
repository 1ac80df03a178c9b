"""Tables as they really arrive."""

from skrel.io._returns import from_nevada, from_shipments
from skrel.io._tables import read_table

__all__ = ["from_nevada", "from_shipments", "read_table"]
