"""Compiled programs: each is compiled once, and kept in memory and on disk."""
