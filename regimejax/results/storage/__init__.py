"""Saved files: their container, their formats, and how models and indexes are written in them."""
