"""Metrics, and the reports, tables and figures made of them."""
