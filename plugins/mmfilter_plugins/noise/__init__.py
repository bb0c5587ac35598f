"""Noise laws."""
