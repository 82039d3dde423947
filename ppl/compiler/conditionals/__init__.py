"""Full conditionals, derived from each latent's Markov blanket, and the code that draws from them."""
