"""Model neurons, and the model acquisition system that they fire through."""
