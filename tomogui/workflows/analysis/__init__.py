"""Analyses of a folder of tracks or fields, and their figures."""
