"""Writers, all of which rename a finished file into place."""
