"""Scenarios: a site run against an emulated plant, with metrics."""
