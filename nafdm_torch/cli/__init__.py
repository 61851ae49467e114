"""The commands: config in, objects out. Only this package knows Hydra."""
