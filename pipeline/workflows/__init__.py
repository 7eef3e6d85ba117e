"""The steps that the commands and ``Categoriser`` share. Nothing here parses a flag or prints."""
