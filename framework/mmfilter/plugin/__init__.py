"""What a plugin is: the base classes, the forms that they return, the hooks and the registry."""
