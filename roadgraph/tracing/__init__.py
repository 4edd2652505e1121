"""From a road mask to a clean, connected network of centrelines."""
