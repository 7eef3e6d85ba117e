"""What the commands and ``Categoriser`` do: each function is one task, from the input to the saved result.

Nothing here parses a flag or prints. A workflow takes plain values and a ``Run``, and returns what it found.
"""
