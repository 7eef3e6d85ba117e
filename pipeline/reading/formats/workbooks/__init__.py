"""Workbooks, read as they are shown. calamine would turn SKU-0007 into 7, and openpyxl fails on Strict files."""
