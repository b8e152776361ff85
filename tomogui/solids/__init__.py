"""The geometry of walls and bodies: distance, surface, visibility and mirror images."""
