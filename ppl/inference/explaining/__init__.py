"""What a compiled model can say about itself."""
