"""This package holds the command `orhorls identify`: its flags, and the code that carries them out."""
