"""This module adapts the reader of the soundfile library, which wraps libsndfile. Importing it loads both."""

import soundfile


class ForwardSoundFile(soundfile.SoundFile):
    """A sound file that is only read forwards.

    soundfile seeks after each read of a seekable file, and that seek fails at the end of a FLAC file of unknown length.
    """

    def seekable(self) -> bool:
        """Return False, so that soundfile does not seek after a read."""
        return False
