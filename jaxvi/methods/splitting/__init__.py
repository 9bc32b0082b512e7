"""The papers' averaging methods."""
