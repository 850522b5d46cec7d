"""Workflows that refit a model to simulated samples."""
