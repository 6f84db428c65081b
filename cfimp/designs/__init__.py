"""A file for each kind of outcome and of treatment, and the study that is built from them."""
