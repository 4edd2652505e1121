"""`roadfield review`: a page on which people accept, reject or fix the changes of a run."""
