"""Internal: a log density to NumPy draws and convergence figures. Knows no particular model."""
