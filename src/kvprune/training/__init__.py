"""Training the gates of the Learned policy. `kvprune train` is the interface; `loop.train` is the way in."""
