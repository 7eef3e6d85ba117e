"""The report: a page for people, and two tables for programs."""
