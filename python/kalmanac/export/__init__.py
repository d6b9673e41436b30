"""Writes a filter as C++ source, for firmware."""
