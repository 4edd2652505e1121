"""Making the weights of the cloud finder, from weather painted on clear ground."""
