"""Internal. Every public name is imported from `kalmanac` itself."""
