"""`orhorls run`: its flags, and carrying them out."""
