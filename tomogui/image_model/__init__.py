"""What a recording teaches: the spots' shape (OTF), the cameras' gains, and the steady light."""
