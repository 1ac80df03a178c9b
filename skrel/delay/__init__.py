"""Internal: the hazard of a report, from the reporting triangle to its posterior."""
