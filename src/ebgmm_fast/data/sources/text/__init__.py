"""Delimited text: its bytes, its records, its dialect and its values."""
