"""`orhorls cancel`: its flags, and carrying them out."""
