"""Recognising dates, their order and their step, and what comes next."""
