"""Internal: usage limits, and the rates of use that decide who is still in cover."""
