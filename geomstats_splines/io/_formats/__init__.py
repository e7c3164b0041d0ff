"""One module for each format.

A format has ``read(file, options)``, which returns every landmark of the file as one
series, and ``recognises(file)``, which looks at the content. The series' `Source` knows how
to put a fit back into a copy of the file.
"""
