"""The exact and moment densities with their gradients, and draws given the response."""
