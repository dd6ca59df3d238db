"""libsndfile's reader. Importing this module loads soundfile."""

import soundfile


class Decoder(soundfile.SoundFile):
    """Only reads forwards. soundfile seeks after each read, which fails at the end of a FLAC of unknown length."""

    def seekable(self) -> bool:
        return False
