"""Engines: each binds parts to a filter, and is all that estimators and results see of a model."""
