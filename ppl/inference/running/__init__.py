"""What runs the chains: starting points, threads, executors and checkpoints."""
