"""Condition signals: what readings say of a unit's hazard now, and of its hazard to come."""
