"""`cancel`: the two passes over a recording, which the command and the Python function share."""
