"""Reading WAV and FLAC. The soundfile library is loaded only when one is met."""
