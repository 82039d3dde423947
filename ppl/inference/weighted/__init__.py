"""Methods that weight independent draws or particles: importance sampling, rejection and SMC samplers."""
