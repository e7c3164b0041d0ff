"""The reader and writer of tables, which text formats and workbooks share.

Reading goes through these modules in order:

1. ``text``: from bytes to lines, in whatever encoding and compression.
2. ``header``: finds the header and the delimiter, and returns a `TableLayout`.
3. ``columns``: says what each column means, judged by its name.
4. ``sheet``: reads the rows below the header, with ``numbers`` for their numbers.
5. ``times``: reads the column of times, which may hold dates or clock times.
6. ``table``: gathers the rows into frames, and returns a `TableSource`.

``writer`` puts a series back among the table's other cells and lines.

A *wide* table has a row for each frame, with columns such as ``hip_x`` and ``hip_y``. A
*long* table has a row for each landmark of each frame, and a column that names it.
"""
