"""Results as text, HTML, tables and plots."""
