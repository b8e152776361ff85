"""Readers of the tracks that other programs, and our own exports, have written."""
