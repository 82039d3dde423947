"""Files and frames to named arrays."""
