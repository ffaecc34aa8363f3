"""Shapes, validation, plots and the report."""
