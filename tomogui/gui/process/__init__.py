"""The page Process: its steps, and the view of each."""
