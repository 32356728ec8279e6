"""Methods for smooth objectives under smooth constraints."""
