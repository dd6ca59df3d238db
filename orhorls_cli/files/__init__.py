"""Readers that yield blocks, writers, and the state file."""
