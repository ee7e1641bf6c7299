"""Tables of numbers, as text or as NumPy archives."""
