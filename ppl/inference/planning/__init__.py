"""`auto`: which sampler gets which latent."""
