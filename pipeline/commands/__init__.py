"""The command line: each command is a function of its parsed arguments, beside what the commands share."""
