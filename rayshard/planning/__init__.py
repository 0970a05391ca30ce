"""Policies: functions from a scenario to a plan."""
