"""Internal: units that are repaired, and fail again."""
