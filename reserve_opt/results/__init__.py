"""What a study returns, and the folder in which it is kept."""
