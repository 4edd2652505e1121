"""From the stored pixels of one file to values on the working grid."""
