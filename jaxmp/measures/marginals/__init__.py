"""Other libraries' distributions as maps from white noise."""
