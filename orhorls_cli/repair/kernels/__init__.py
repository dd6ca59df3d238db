"""The compiled part of `orhorls clean`: `moves` weighs one repair, and `sweep` decides on each row."""
