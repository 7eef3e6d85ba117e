"""How a folder of results changes over time, and how accurate people have found it."""
