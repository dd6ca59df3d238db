"""Scenarios, the simulator, the oracle, scoring, trials and tuning."""
