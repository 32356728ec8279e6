"""Methods for smooth objectives: line searches and trust regions."""
