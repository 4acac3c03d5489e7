"""What is computed along an orbit, and the verdict drawn from it. Pure JAX."""
