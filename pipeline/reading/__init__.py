"""Files and corpora in, batches of documents out.

Each format is opened as a ``Table`` of named columns (``formats``). From there on there is one path: ``columns`` finds
the text, label and id; ``scan`` reads the input once, so that faults surface before any work is done; and ``parts``
streams the batches.
"""
