"""The state file: its schema, its container, and the migration of older versions."""
