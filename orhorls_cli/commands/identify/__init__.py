"""`orhorls identify`: its flags, and carrying them out."""
