"""Updates, which learn the system from a screened residual."""
