"""A derived program to a callable: native code, or the NumPy twin."""
