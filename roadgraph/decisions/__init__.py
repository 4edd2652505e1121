"""Small models that give each candidate change its probability, and the examples that a run makes to fit them."""
