"""The engine of `cancel`: a robust RLS filter for each frequency band."""
