"""The job of `identify`: whole logs in, a plant's model out."""
