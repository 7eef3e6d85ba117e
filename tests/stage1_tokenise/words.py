from itertools import pairwise


def words_of(tokens):
    """Return each text's words."""
    distinct = tokens.words
    return [[distinct[word] for word in tokens.word[start:end]] for start, end in pairwise(tokens.offsets)]
