"""Schedules that follow from a water level: the search for it, closed forms, the projection and bounds."""
