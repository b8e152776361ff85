"""Placing walls and bodies, and aligning the world to them."""
