"""The default likelihood: small convolutional networks that learn from the old map."""
