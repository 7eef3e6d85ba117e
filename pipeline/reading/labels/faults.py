"""One message for all the bad labels of an input."""

import logging
from collections.abc import Callable, Mapping

from pipeline.reading.labels.cells import LabelError, quoted

log = logging.getLogger(__name__)

_MAX_LISTED = 200  # the rest go to the log
_MAX_DETAILED = 10


def describe_faults(faults: Mapping[int, LabelError], cell_at: Callable[[int], tuple[str, str, str]]) -> str:
    """Describe the first fault in full, and list the others. ``cell_at`` gives a cell's file, row and text."""
    first, *others = sorted(faults)
    file, row, text = cell_at(first)
    message = f"{', '.join(filter(None, [file, row]))}: the label {quoted(text)} {faults[first]}"
    remedies = {faults[first].remedy}
    listed = []
    for count, position in enumerate(others):
        fault = faults[position]
        other_file, row, text = cell_at(position)
        place = row if other_file == file else f"{other_file}, {row}"
        cause = fault.detailed() if count < _MAX_DETAILED else fault.cause
        remedy = "" if fault.remedy in remedies else f": {fault.remedy}"
        remedies.add(fault.remedy)
        is_alike = cause == faults[first].cause
        listed.append(f"{quoted(text)} ({place})" + ("" if is_alike else f" {cause}{remedy}"))
    for entry in listed[_MAX_LISTED:]:
        log.info("bad label: %s", entry)
    if listed:
        more = f"; and {len(listed) - _MAX_LISTED:,} more, which --verbose lists" if len(listed) > _MAX_LISTED else ""
        message += f". Other bad labels ({len(listed):,}): {'; '.join(listed[:_MAX_LISTED])}{more}"
    return message
