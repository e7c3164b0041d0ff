"""One module for each format.

Its ``read`` returns every landmark of a file as one series, or None if the content is of
another format. The series' `Source` knows how to put a fit back into a copy of the file.
"""
