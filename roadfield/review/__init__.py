"""`roadfield review`: a local page on which a person accepts or rejects the changes of a run."""
