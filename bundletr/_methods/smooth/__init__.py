"""Line-search and trust-region methods for smooth functions."""
