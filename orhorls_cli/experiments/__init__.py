"""What `simulate` and `compare` need: scenarios, the simulator, the oracle, trials and tuning."""
