"""From a file and a formula to the checked arrays of a study."""
