"""What is derived from a graph: densities, gradients, blankets and conditionals."""
