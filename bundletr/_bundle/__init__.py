"""The bundle method and its parts. Begin with `iteration`."""
