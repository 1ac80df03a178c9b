"""Internal: draws and a fleet to count distributions."""
