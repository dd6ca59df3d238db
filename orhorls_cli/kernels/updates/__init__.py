"""Updates, which learn the system from a cleaned residual."""
