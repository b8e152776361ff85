"""Views of velocity fields."""
