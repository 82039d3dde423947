"""Changes to the target that keep its posterior and make it cheaper, or easier to sample."""
