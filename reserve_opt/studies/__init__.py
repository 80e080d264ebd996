"""Study files, and solving them."""
