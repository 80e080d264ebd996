"""Where, when and how many animals to release on a real map."""
