"""Operators that are known by samples."""
