"""`orhorls compare`: its flags, and carrying them out."""
