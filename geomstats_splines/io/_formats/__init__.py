"""One module for each format. ``io/_reading.py`` says how to add one.

A module's ``read`` returns every landmark of a file as one series, or None if the content
is of another format. The series' `Source` holds what is needed to put a fit back into a
copy of the file.
"""
