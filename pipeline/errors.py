"""The failures that the command reports in one line, each with its exit code."""

import logging

NOTICE = logging.ERROR - 1  # the log level of a warning that --quiet does not hide


class PipelineError(Exception):
    """The base of this package's errors. The message says what went wrong, where, and what to do next.

    ``exit_code`` is what the command returns on it.
    """

    exit_code = 2


class InputError(PipelineError, ValueError):
    """A file, label or option that cannot be used."""


class ModelError(PipelineError, ValueError):
    """A model that is missing, damaged or of an unknown version."""


class NoRoomError(PipelineError):
    """The disk is full. That is no fault of the input, so it has the exit code of any other fault."""

    exit_code = 1


class ClusterError(PipelineError):
    """The cluster failed in mid-run."""

    exit_code = 1


class ScreeningError(PipelineError):
    """The screening and dcor disagree, which is a fault of the program and not of the input."""

    exit_code = 1


class AccuracyError(PipelineError):
    """The new model was refused by the gate."""

    exit_code = 3


class PartialFailureError(PipelineError):
    """Some input files failed, and the rest are done."""

    exit_code = 4


class BusyError(PipelineError):
    """Another run holds the output."""

    exit_code = 75
