"""The posterior, its diagnostics and its storage."""
