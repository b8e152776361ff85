"""The page Walls and bodies."""
