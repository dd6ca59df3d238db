"""The running filter, and its answers to changes and faults."""
