"""`orhorls clean`: its flags, and carrying them out."""
