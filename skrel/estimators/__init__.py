"""Internal: the estimators, which are imported from the top-level package."""
