"""The imagery and the model of a job: opening them, and checking that they suit each other."""
