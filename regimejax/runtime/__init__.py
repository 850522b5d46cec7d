"""Launching compiled code: its shapes, optimisation levels, caches, threads and devices."""
