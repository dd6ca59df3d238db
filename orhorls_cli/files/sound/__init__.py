"""This package reads WAV and FLAC files. The soundfile library is loaded only when such a file is opened."""
