"""Files and corpora in, batches of documents out.

Each format is opened as a ``Table`` of named columns (``formats``). From there on there is one path: ``columns`` finds
the text, label and id; ``label_scan`` reads the labels and ids once, so that faults surface before any work is done;
and ``parts`` streams the batches.
"""

from pipeline.reading.corpus import Corpus, corpus_name, open_corpus
from pipeline.reading.files import InputFile, find_files
from pipeline.reading.lakes import is_partition, partitions_of
from pipeline.reading.locating import corpus_config
from pipeline.reading.memory import memory_part
from pipeline.reading.options import ReadOptions
from pipeline.reading.parts import open_parts
from pipeline.reading.streams import Stamps
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.reading.understanding import understand

__all__ = [
    "Corpus",
    "InputFile",
    "ReadOptions",
    "Stamps",
    "corpus_config",
    "corpus_name",
    "declared_taxonomy",
    "find_files",
    "is_partition",
    "memory_part",
    "open_corpus",
    "open_parts",
    "partitions_of",
    "understand",
]
