"""Tables as they really arrive."""

from skrel.io._claims import from_claims
from skrel.io._nevada import from_nevada
from skrel.io._readings import join_readings
from skrel.io._shipments import from_shipments
from skrel.io._tables import read_table

__all__ = ["from_claims", "from_nevada", "from_shipments", "join_readings", "read_table"]
