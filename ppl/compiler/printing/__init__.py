"""Formulas as a reader would write them, in the names of the model. Nothing here affects sampling."""
